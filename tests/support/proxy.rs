//! A TCP proxy on loopback that delays, watches or spoils what passes through it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

/// Is told whether bytes are on their way to the server, and says whether the connection lives on.
type Gate = dyn Fn(bool, &[u8]) -> bool + Send + Sync;

/// Returns the proxy's port. It runs until the process ends.
pub(crate) fn start(
    server_port: u16,
    round_trip: Duration,
    gate: impl Fn(bool, &[u8]) -> bool + Send + Sync + 'static,
) -> std::io::Result<u16> {
    let (listener, gate) = (TcpListener::bind("127.0.0.1:0")?, Arc::new(gate) as Arc<Gate>);
    let port = listener.local_addr()?.port();
    spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(("127.0.0.1", server_port)) else { continue };
            let _ = (client.set_nodelay(true), server.set_nodelay(true));
            let (client, server) = (Arc::new(client), Arc::new(server));
            pump(Arc::clone(&client), Arc::clone(&server), true, round_trip, Arc::clone(&gate));
            pump(server, client, false, round_trip, Arc::clone(&gate));
        }
    });
    Ok(port)
}

fn pump(
    from: Arc<TcpStream>,
    to: Arc<TcpStream>,
    is_to_server: bool,
    round_trip: Duration,
    gate: Arc<Gate>,
) {
    // What is in flight is bounded, as a TCP window would bound it.
    let (sender, receiver) = mpsc::sync_channel::<(Instant, Vec<u8>)>(64);
    // The first bytes also wait for the handshake.
    let (far_end, mut handshake) =
        (Arc::clone(&to), if is_to_server { round_trip } else { Duration::ZERO });
    spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(len @ 1..) = (&*from).read(&mut buffer) {
            let due = Instant::now() + round_trip / 2 + std::mem::take(&mut handshake);
            if !gate(is_to_server, &buffer[..len])
                || sender.send((due, buffer[..len].to_vec())).is_err()
            {
                let _ = (from.shutdown(Shutdown::Both), far_end.shutdown(Shutdown::Both));
                break;
            }
        }
    });
    spawn(move || {
        let _ = receiver.into_iter().try_for_each(|(due, bytes)| {
            sleep(due.saturating_duration_since(Instant::now()));
            (&*to).write_all(&bytes)
        });
        let _ = to.shutdown(Shutdown::Write);
    });
}
