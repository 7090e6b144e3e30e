//! One HTTP/1 request on a connection of its own.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{HOST, HeaderValue};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::Connector;
use crate::topology::Address;

#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    /// Nothing was sent, so trying again is safe.
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    /// The server may have acted on the request.
    #[error("no answer came: {:#}", .0)]
    Exchange(anyhow::Error),
}

/// Sends `request`, whose URI is a path, and returns once the head of the answer has come.
/// `patience` bounds the connecting alone.
pub async fn send(
    address: &Address,
    tls: Option<&Connector>,
    patience: Duration,
    mut request: Request<Full<Bytes>>,
) -> Result<Response<Incoming>, HttpError> {
    let connected = tokio::time::timeout(patience, connect(address, tls)).await;
    let stream = connected.map_err(io::Error::from).flatten().map_err(HttpError::Connect)?;
    let exchange = async {
        request.headers_mut().insert(HOST, HeaderValue::try_from(address.to_string())?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        // It ends when the answer is read or dropped, and its errors surface there.
        tokio::spawn(connection);
        Ok(sender.send_request(request).await?)
    };
    exchange.await.map_err(HttpError::Exchange)
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

async fn connect(address: &Address, tls: Option<&Connector>) -> io::Result<Box<dyn Stream>> {
    let tcp = TcpStream::connect((address.host.as_str(), address.port)).await?;
    super::tune((&tcp).into())?;
    Ok(match tls {
        Some(tls) => {
            Box::new(TlsConnector::from(tls.config.clone()).connect(tls.name_of(&address.host)?, tcp).await?)
        }
        None => Box::new(tcp),
    })
}
