//! Sockets, TLS, and the handshake that opens every link to a node.

mod connection;
pub mod frame;
mod handshake;
pub mod http;
mod listen;
mod mode;
mod refusal;
mod secret;
mod tls;

pub use connection::{Connection, NodeError, Stream, resolve};
pub use handshake::{Dialer, Fence, Handshake};
pub use listen::{Listen, Listener};
pub use mode::Mode;
pub use refusal::is_forbidden;
pub use secret::{Credentials, Secret};
pub use tls::{Connector, TlsClient, TlsServer};

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};

/// Sends at once, and notices within a minute or two a peer that vanished without a reset.
pub fn tune(socket: SockRef) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    let keepalive =
        TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));
    socket.set_tcp_keepalive(&keepalive)
}

/// As [`tune`], for a connection to a node, which ends with a reset, also when the process is killed.
///
/// After an orderly close the kernel goes on sending for minutes, so a write that was given up
/// could reach the node when a partition heals, and overwrite a later one.
pub fn tune_link(socket: SockRef) -> io::Result<()> {
    socket.set_linger(Some(Duration::ZERO))?;
    tune(socket)
}

/// Notices within 7 s that packets are dropped. The peer's kernel answers the probes, so a slow peer passes.
pub fn watch_closely(socket: SockRef) -> io::Result<()> {
    let keepalive =
        TcpKeepalive::new().with_time(Duration::from_secs(3)).with_interval(Duration::from_secs(1));
    // No probe is sent while data is unacknowledged.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(Duration::from_secs(7)))?;
    socket.set_tcp_keepalive(&keepalive.with_retries(4))
}

/// Passes bytes both ways until both ends have closed, or one fails.
pub async fn splice(
    one: &mut (impl AsyncRead + AsyncWrite + Unpin),
    other: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> io::Result<()> {
    const BUFFER: usize = 64 << 10;
    tokio::io::copy_bidirectional_with_sizes(one, other, BUFFER, BUFFER).await.map(drop)
}
