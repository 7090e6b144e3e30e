//! An async connection to one node, for everything but the data path.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{Dialer, Handshake, is_forbidden};
use crate::resp::{Protocol, ProtocolError, ReplyScanner, Value, write};
use crate::topology::Address;

/// Twice what a node takes in one request by default. Only a module's value comes near it, since the others
/// are read in pieces.
const MAX_REPLY_BYTES: usize = 2 << 30;

/// Why a node gave no useful answer. After any but `Refused`, the connection must be dropped.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("its name does not resolve: {0}")]
    Resolve(io::Error),
    #[error("it closed the connection")]
    Closed,
    #[error("it did not answer in time")]
    Timeout,
    #[error("it does not speak RESP: {0}")]
    Protocol(#[from] ProtocolError),
    #[error("its reply has over {} GiB", MAX_REPLY_BYTES >> 30)]
    TooLarge,
    /// The node's error reply.
    #[error("it answered {0}")]
    Refused(String),
}

impl NodeError {
    /// An error reply, less the arguments that Redis quotes, which may be a password.
    pub fn refused(reply: &str) -> NodeError {
        NodeError::Refused(reply.split(", with args beginning").next().unwrap_or(reply).to_owned())
    }

    /// Whether the node will never allow what was asked.
    pub fn is_forbidden(&self) -> bool {
        matches!(self, NodeError::Refused(reply) if is_forbidden(reply))
    }
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Stream for T {}

/// Requests are queued, flushed and answered in order.
pub struct Connection {
    stream: Box<dyn Stream>,
    peer: SocketAddr,
    is_tls: bool,
    timeout: Duration,
    output: Vec<u8>,
    input: BytesMut,
    scanner: ReplyScanner,
}

/// The socket addresses of `address`; never empty.
pub async fn resolve(address: &Address) -> Result<Vec<SocketAddr>, NodeError> {
    let found = tokio::net::lookup_host((address.host.as_str(), address.port)).await;
    let found: Vec<_> = found.map_err(NodeError::Resolve)?.collect();
    if found.is_empty() { Err(NodeError::Resolve(io::ErrorKind::NotFound.into())) } else { Ok(found) }
}

impl Connection {
    /// Connects and logs in. `timeout` bounds each step, and each later flush and reply.
    pub async fn open(
        dialer: &Dialer,
        address: &Address,
        purpose: &str,
        protocol: Protocol,
        timeout: Duration,
    ) -> Result<(Connection, Handshake), NodeError> {
        let resolved = tokio::time::timeout(timeout, resolve(address)).await;
        let sockets = resolved.map_err(|_| NodeError::Resolve(io::ErrorKind::TimedOut.into()))??;
        let mut connection = Self::connect(dialer, &address.host, &sockets, timeout).await?;
        let handshake = connection.handshake(dialer, purpose, protocol).await?;
        Ok((connection, handshake))
    }

    /// Connects to the first of `sockets` that accepts, and sends nothing.
    pub async fn connect(
        dialer: &Dialer,
        host: &str,
        sockets: &[SocketAddr],
        timeout: Duration,
    ) -> Result<Connection, NodeError> {
        let (stream, peer) = within(timeout, async {
            let tcp = TcpStream::connect(sockets).await?;
            super::tune_link((&tcp).into())?;
            let peer = tcp.peer_addr()?;
            let stream: Box<dyn Stream> = match &dialer.tls {
                Some(tls) => {
                    Box::new(TlsConnector::from(tls.config.clone()).connect(tls.name_of(host)?, tcp).await?)
                }
                None => Box::new(tcp),
            };
            Ok((stream, peer))
        })
        .await?;
        let (output, input, scanner) = Default::default();
        Ok(Connection { stream, peer, is_tls: dialer.tls.is_some(), timeout, output, input, scanner })
    }

    /// Uses a stream that is open already, and has no address of its own.
    pub fn over(stream: Box<dyn Stream>, timeout: Duration) -> Connection {
        let (peer, (output, input, scanner)) = (([0; 4], 0).into(), Default::default());
        Connection { stream, peer, is_tls: false, timeout, output, input, scanner }
    }

    /// Logs in, names the link, and reads what the node is.
    pub async fn handshake(
        &mut self,
        dialer: &Dialer,
        purpose: &str,
        protocol: Protocol,
    ) -> Result<Handshake, NodeError> {
        let count = dialer.open(&mut self.output, purpose, protocol, 0);
        self.flush().await?;
        let mut replies = Vec::with_capacity(count);
        while replies.len() < count {
            replies.push(match (self.reply().await, replies.first()) {
                // A node with a full client table says so and closes.
                (Err(_), Some(Value::Error(error))) => return Err(NodeError::refused(error)),
                (reply, _) => reply?,
            });
        }
        Handshake::read(&replies)
    }

    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    pub fn is_tls(&self) -> bool {
        self.is_tls
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Sends one request and returns its reply, an error reply as [`NodeError::Refused`].
    pub async fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Value, NodeError> {
        self.queue(args);
        self.flush().await?;
        match self.reply().await? {
            Value::Error(error) => Err(NodeError::refused(&error)),
            value => Ok(value),
        }
    }

    /// As [`Connection::call`], with `None` from a node that forbids the request or finds fault with it.
    pub async fn call_if_allowed(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Option<Value>, NodeError> {
        match self.call(args).await {
            Err(NodeError::Refused(reply)) if reply.starts_with("ERR") || is_forbidden(&reply) => Ok(None),
            reply => reply.map(Some),
        }
    }

    /// Succeeds if the node answers. One that cannot save refuses `PING` as it does writes, yet serves reads.
    pub async fn ping(&mut self) -> Result<(), NodeError> {
        match self.call(&["PING"]).await {
            Err(NodeError::Refused(reply)) if reply.starts_with("MISCONF") => Ok(()),
            reply => reply.map(drop),
        }
    }

    /// The value of one setting, unless the node has none of that name or withholds it.
    pub async fn setting(&mut self, name: &str) -> Result<Option<String>, NodeError> {
        let reply = self.call_if_allowed(&["CONFIG", "GET", name]).await?;
        Ok(reply.and_then(|reply| Some(reply.field(name)?.as_str()?.to_owned())))
    }

    pub fn queue(&mut self, args: &[impl AsRef<[u8]>]) {
        write::command(&mut self.output, args);
    }

    /// Queues requests that are already encoded.
    pub fn queue_encoded(&mut self, requests: &[u8]) {
        self.output.extend_from_slice(requests);
    }

    pub async fn flush(&mut self) -> Result<(), NodeError> {
        within(self.timeout, async {
            self.stream.write_all(&self.output).await?;
            self.output.clear();
            Ok(self.stream.flush().await?)
        })
        .await
    }

    /// The next reply, error replies included.
    pub async fn reply(&mut self) -> Result<Value, NodeError> {
        match self.buffered()? {
            Some(value) => Ok(value),
            None => within(self.timeout, self.listen()).await,
        }
    }

    /// The next reply as it was sent. The timeout bounds each silence, not the whole.
    pub async fn encoded_reply(&mut self) -> Result<Bytes, NodeError> {
        loop {
            if let Some(end) = self.scanner.scan(&self.input)? {
                return Ok(self.input.split_to(end).freeze());
            }
            within(self.timeout, self.fill()).await?;
        }
    }

    /// The next reply or push, however long it takes. Safe to cancel.
    pub async fn listen(&mut self) -> Result<Value, NodeError> {
        loop {
            if let Some(value) = self.buffered()? {
                return Ok(value);
            }
            self.fill().await?;
        }
    }

    /// The next bytes as they come, for a stream whose frames may be too large to hold.
    pub async fn raw(&mut self) -> Result<BytesMut, NodeError> {
        if self.input.is_empty() {
            self.fill().await?;
        }
        Ok(self.input.split())
    }

    async fn fill(&mut self) -> Result<(), NodeError> {
        if self.input.len().max(self.scanner.wanted()) > MAX_REPLY_BYTES {
            return Err(NodeError::TooLarge);
        }
        self.input.reserve(16 * 1024);
        if self.stream.read_buf(&mut self.input).await? == 0 { Err(NodeError::Closed) } else { Ok(()) }
    }

    fn buffered(&mut self) -> Result<Option<Value>, ProtocolError> {
        let end = self.scanner.scan(&self.input)?;
        end.map(|end| Value::parse(&self.input.split_to(end).freeze())).transpose()
    }
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, NodeError>>,
) -> Result<T, NodeError> {
    tokio::time::timeout(limit, work).await.map_err(|_| NodeError::Timeout)?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reply_without_end_is_not_kept() {
        let (mut node, stream) = tokio::io::duplex(64);
        node.write_all(b"$9000000000\r\nabc").await.unwrap();
        let reply = Connection::over(Box::new(stream), Duration::from_secs(60)).encoded_reply().await;
        assert_eq!(reply.unwrap_err().to_string(), "its reply has over 2 GiB");
    }
}
