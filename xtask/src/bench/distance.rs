//! A REST server that seems far away: rclone on loopback, behind a proxy that delays.

#[path = "../../../tests/support/proxy.rs"]
mod proxy;

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::apt;

/// It stops when dropped.
pub(super) struct Server {
    rclone: Child,
    pub(super) port: u16,
}

impl Server {
    pub(super) fn start(folder: &Path, round_trip: Duration) -> Result<Self> {
        apt::require(&["rclone"])?;
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let mut command = Command::new("rclone");
        command.args(["serve", "restic", "--addr", &format!("127.0.0.1:{port}")]).arg(folder);
        let rclone = command.stderr(Stdio::null()).spawn().context("cannot start rclone")?;
        let mut server = Self { rclone, port };
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            ensure!(server.rclone.try_wait()?.is_none(), "rclone does not serve");
            sleep(Duration::from_millis(20));
        }
        server.port = proxy::start(port, round_trip, |_, _| true)?;
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.rclone.kill().and_then(|()| self.rclone.wait());
    }
}
