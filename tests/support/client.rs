//! A blocking client that sends what it is told and nothing else: no handshake, retry or reconnect.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::Socket;

use super::reply::Reply;
use super::request::Request;
use super::wait::TIMEOUT;

trait Transport: Read + Write + Send {}
impl<T: Read + Write + Send> Transport for T {}

/// Methods without `try_` fail the test when the connection does.
pub struct Client {
    stream: BufReader<Box<dyn Transport>>,
    socket: Arc<Socket>,
}

/// Lets a client keep its socket's options in reach with a single file descriptor.
struct Shared(Arc<Socket>);

impl Read for Shared {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            // A read with a timeout is interrupted even by a signal that has no handler.
            match (&*self.0).read(buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => return result,
            }
        }
    }
}

impl Write for Shared {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Client {
    /// `address` is `host:port` or `unix:PATH`.
    #[track_caller]
    pub fn connect(address: &str) -> Client {
        must(Client::try_connect(address), || format!("connecting to {address}"))
    }

    pub fn try_connect(address: &str) -> io::Result<Client> {
        let socket = dial(address)?;
        Ok(Client { stream: BufReader::new(Box::new(Shared(socket.clone()))), socket })
    }

    /// Expects a certificate for `localhost`. The peer's verdict on ours comes with the first read.
    pub fn try_connect_tls(address: &str, config: &Arc<ClientConfig>) -> io::Result<Client> {
        let socket = dial(address)?;
        let mut session = ClientConnection::new(config.clone(), "localhost".try_into().unwrap()).unwrap();
        let mut shared = Shared(socket.clone());
        session.complete_io(&mut shared)?;
        Ok(Client { stream: BufReader::new(Box::new(StreamOwned::new(session, shared))), socket })
    }

    /// Switches to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Client {
        self.ok("HELLO 3");
        self
    }

    /// The reply, which may be an error.
    #[track_caller]
    pub fn call(&mut self, request: impl Request) -> Reply {
        must(self.try_call(&request), || request.describe())
    }

    pub fn try_call(&mut self, request: impl Request) -> io::Result<Reply> {
        self.write_all(&request.encode())?;
        self.try_reply()
    }

    /// The reply, which must not be an error.
    #[track_caller]
    pub fn ok(&mut self, request: impl Request) -> Reply {
        let reply = self.call(&request);
        assert!(!reply.is_error(), "{} answered {reply:?}", request.describe());
        reply
    }

    /// Checks that the reply is an error that contains `text`, and returns its message.
    #[track_caller]
    pub fn fails(&mut self, request: impl Request, text: &str) -> String {
        let reply = self.call(&request);
        assert!(reply.is_error_with(text), "{} answered {reply:?}, not {text:?}", request.describe());
        reply.error().to_owned()
    }

    /// Writes all the requests, then reads a reply for each.
    #[track_caller]
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item = impl Request>) -> Vec<Reply> {
        let count = self.send_all(requests);
        self.replies(count)
    }

    #[track_caller]
    pub fn send(&mut self, request: impl Request) {
        self.send_bytes(request.encode());
    }

    /// Sends the requests in one write and returns how many they were.
    #[track_caller]
    pub fn send_all(&mut self, requests: impl IntoIterator<Item = impl Request>) -> usize {
        let encoded: Vec<_> = requests.into_iter().map(|request| request.encode()).collect();
        self.send_bytes(encoded.concat());
        encoded.len()
    }

    #[track_caller]
    pub fn send_bytes(&mut self, bytes: impl AsRef<[u8]>) {
        must(self.write_all(bytes.as_ref()), || "writing".into());
    }

    /// The next reply or message.
    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        must(self.try_reply(), || "reading a reply".into())
    }

    #[track_caller]
    pub fn replies(&mut self, count: usize) -> Vec<Reply> {
        let mut replies = Vec::with_capacity(count);
        for index in 0..count {
            replies.push(must(self.try_reply(), || format!("reading reply {index} of {count}")));
        }
        replies
    }

    pub fn try_reply(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.stream)
    }

    /// Whether the connection stays open and nothing arrives for `period`.
    pub fn is_silent_for(&mut self, period: Duration) -> bool {
        self.set_timeout(period);
        let silent = self.stream.fill_buf().is_err_and(|error| is_timeout(&error));
        self.set_timeout(TIMEOUT);
        silent
    }

    /// Reads until the peer closes the connection, and returns the whole replies that came first.
    #[track_caller]
    pub fn replies_until_closed(&mut self) -> Vec<Reply> {
        let mut replies = Vec::new();
        loop {
            match self.try_reply() {
                Ok(reply) => replies.push(reply),
                Err(error) if is_timeout(&error) => panic!("still open after {} replies", replies.len()),
                Err(_) => return replies,
            }
        }
    }

    /// Every key that a whole `SCAN` returns, duplicates included. `options` is like `MATCH a*`.
    #[track_caller]
    pub fn scan(&mut self, options: &str) -> Vec<String> {
        let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
        loop {
            let page = self.ok(format!("SCAN {cursor} {options}"));
            keys.extend(page[1].texts());
            cursor = page[0].text();
            if cursor == "0" {
                return keys;
            }
        }
    }

    /// One field of `INFO`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> Option<String> {
        self.ok("INFO").info().remove(field)
    }

    /// How long a read or a write may take.
    pub fn set_timeout(&self, timeout: Duration) {
        // macOS refuses options on a connection that has closed; the next read reports that.
        let _ = self.socket.set_read_timeout(Some(timeout));
        let _ = self.socket.set_write_timeout(Some(timeout));
    }

    /// Says that no more requests will come, as `nc` does at the end of its input.
    pub fn finish_writing(&self) {
        self.socket.shutdown(Shutdown::Write).unwrap();
    }

    pub fn socket(&self) -> &Socket {
        &self.socket
    }
}

impl Read for Client {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

impl Write for Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.get_mut().write(bytes).and_then(|written| self.flush().map(|()| written))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.get_mut().flush()
    }
}

fn dial(address: &str) -> io::Result<Arc<Socket>> {
    let socket: Socket = match address.strip_prefix("unix:") {
        Some(path) => UnixStream::connect(path)?.into(),
        None => {
            let stream = TcpStream::connect(address)?;
            stream.set_nodelay(true)?;
            stream.into()
        }
    };
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    Ok(Arc::new(socket))
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

#[track_caller]
fn must<T>(result: io::Result<T>, doing: impl FnOnce() -> String) -> T {
    match result {
        Ok(value) => value,
        Err(error) if is_timeout(&error) => panic!("{}: timed out", doing()),
        Err(error) => panic!("{}: {error}", doing()),
    }
}
