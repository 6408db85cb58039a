//! Real servers on loopback. `cargo xtask test` fetches those that the machine lacks.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use larder_store::Options;

use super::{Sandbox, is_root, skip};

pub(crate) const AWS_KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "tester"), ("AWS_SECRET_ACCESS_KEY", "hunter2")];

/// It is stopped when dropped.
pub(crate) struct Server {
    process: Child,
    pub(crate) port: u16,
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// Says that the test is skipped, if there is no such program.
pub(crate) fn find(program: &str) -> Option<PathBuf> {
    let folders = std::env::split_paths(&std::env::var_os("PATH")?)
        .chain(["/usr/sbin".into()])
        .collect::<Vec<_>>();
    let found = folders.into_iter().map(|folder| folder.join(program)).find(|path| path.exists());
    if found.is_none() {
        skip(&format!("{program} is missing; `cargo xtask test` fetches it"));
    }
    found
}

fn start(command: impl Fn(u16) -> Command) -> Server {
    // Another test may take the port between our look and the server's start.
    for _ in 0..5 {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let process = command(port).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let (mut server, began) = (Server { process, port }, Instant::now());
        while server.process.try_wait().unwrap().is_none()
            && began.elapsed() < Duration::from_secs(120)
        {
            if TcpStream::connect(("127.0.0.1", port)).is_ok() {
                return server;
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }
    panic!("{:?} does not start", command(0));
}

/// Each of these points the sandbox at its server.
impl Sandbox {
    /// The repository's files are in `repo`, as they would be locally.
    pub(crate) fn serve_rest(&mut self, flags: &str) -> Option<Server> {
        let rclone = find("rclone")?;
        let server = start(|port| {
            let mut command = self.program(&rclone);
            command.args([
                "serve",
                "restic",
                ".",
                "--user",
                "me",
                "--pass",
                "hunter2",
                "--cache-objects=false",
            ]);
            command.args(["--addr", &format!("127.0.0.1:{port}")]).args(flags.split_whitespace());
            command
        });
        self.reach_rest_at(server.port);
        Some(server)
    }

    pub(crate) fn reach_rest_at(&mut self, port: u16) {
        self.location = format!("rest:http://me:hunter2@127.0.0.1:{port}/repo");
    }

    pub(crate) fn serve_s3(&mut self) -> Option<Server> {
        let moto = find("moto_server")?;
        let server = start(|port| {
            let mut command = self.program(&moto);
            command.args(["--host", "127.0.0.1", "--port", &port.to_string()]);
            command
        });
        self.reach_s3_at(server.port);
        Some(server)
    }

    pub(crate) fn reach_s3_at(&mut self, port: u16) {
        self.location = format!("s3:http://127.0.0.1:{port}/bucket/some/prefix");
        self.variables.extend(AWS_KEYS.map(|(name, value)| (name.into(), value.into())));
    }

    /// The host `backup` exists only in the config of the `ssh` that is first on the sandbox's path.
    pub(crate) fn serve_sftp(&mut self) -> Option<Server> {
        let (sshd, ssh, root) = (find("sshd")?, find("ssh")?, self.name(""));
        // As root, it would need an account and a folder of its own.
        let user = if is_root() { "daemon".to_owned() } else { larder_fs::current_username() };
        self.shell("mkdir ssh server; cd ssh; for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done");
        let settings =
            "StrictModes no\nPidFile none\nListenAddress 127.0.0.1\nSubsystem sftp internal-sftp";
        self.write(
            "ssh/sshd_config",
            format!("HostKey {root}ssh/host\nAuthorizedKeysFile {root}ssh/user.pub\n{settings}\n"),
        );
        if is_root() {
            self.shell("chmod a+x .; chown daemon ssh/host server");
        }
        let server = start(|port| {
            // That account may not be able to reach the build folder by itself.
            let as_daemon =
                "--reuid daemon --inh-caps +dac_read_search --ambient-caps +dac_read_search";
            let mut command = self.program(if is_root() { "setpriv" } else { "env" });
            command.args(as_daemon.split(' ').filter(|_| is_root())).arg(&sshd);
            command.args(["-D", "-e", "-f", "ssh/sshd_config", "-p", &port.to_string()]);
            command
        });
        let identity = format!(
            "IdentityFile {root}ssh/user\nUserKnownHostsFile {root}ssh/known\nBatchMode yes"
        );
        self.write(
            "ssh/config",
            format!("Host backup\nHostName 127.0.0.1\nPort {}\n{identity}\n", server.port),
        );
        self.shell(&format!(
            "echo \"[127.0.0.1]:{} $(cat ssh/host.pub)\" > ssh/known",
            server.port
        ));
        self.write(
            "ssh/ssh",
            format!("#!/bin/sh\nexec {} -F {root}ssh/config \"$@\"\n", ssh.display()),
        );
        self.set_mode("ssh/ssh", 0o755);
        self.variables
            .push(("PATH".into(), format!("{root}ssh:{}", std::env::var("PATH").unwrap())));
        self.location = format!("sftp:{user}@backup:{root}server/new/repo");
        Some(server)
    }

    /// For reaching the sandbox's store from within a test.
    pub(crate) fn store_options(&self) -> Options {
        let mut options = Options::default();
        options.aws_variables.clone_from(&self.variables);
        let login = self.location.strip_prefix("sftp:").and_then(|place| place.split(':').next());
        options.sftp_command =
            login.map(|login| format!("exec sh {} -s {login} sftp", self.name("ssh/ssh")).into());
        options
    }
}
