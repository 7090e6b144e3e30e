//! The HTTP/1 client for etcd, the command line and forwarding to the leader.
//!
//! A pooled connection may have died in silence, and a request that fails on it may or may not have
//! arrived. So only requests that are safe to repeat use the pool. A change gets a new connection,
//! where a peer that is gone shows as a failure to connect, and it is sent once.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{Request, Response, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::{CaptureConnection, HttpConnector, capture_connection};
use hyper_util::client::legacy::{self, ResponseFuture};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::time::timeout;

use super::Connector;
use crate::topology::Address;

/// Less than the admin server lets a connection idle.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_IDLE_PER_HOST: usize = 2;
/// How long a pooled connection may be silent before a new one is tried beside it.
const HEDGE_AFTER: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    /// Nothing was sent, so trying again is safe.
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    /// The server may have acted on the request.
    #[error("no answer came: {:#}", .0)]
    Exchange(anyhow::Error),
}

type Outcome = Result<Response<Incoming>, HttpError>;

/// Requests have a path as their URI, and return once the head of the answer has come. The caller
/// bounds that wait.
#[derive(Clone)]
pub struct HttpClient {
    pooled: Transport,
    unpooled: Transport,
    /// For the name look-up, TCP and TLS together.
    connect_timeout: Duration,
}

#[derive(Clone)]
enum Transport {
    Plain(legacy::Client<HttpConnector, Full<Bytes>>),
    Tls(legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>),
}

/// One request on its way.
struct Attempt {
    response: ResponseFuture,
    connection: CaptureConnection,
}

impl HttpClient {
    pub fn new(tls: Option<Connector>, connect_timeout: Duration) -> HttpClient {
        let pooled = Transport::new(tls.clone(), MAX_IDLE_PER_HOST);
        HttpClient { pooled, unpooled: Transport::new(tls, 0), connect_timeout }
    }

    /// Sends a request that changes something, once.
    pub async fn change(&self, address: &Address, request: Request<Full<Bytes>>) -> Outcome {
        self.unpooled.start(address, request)?.finish(self.connect_timeout).await
    }

    /// Sends a request that is safe to repeat. If a pooled connection fails or is slow, the request
    /// also goes out on a new one, and the first answer counts.
    pub async fn query(&self, address: &Address, request: Request<Full<Bytes>>) -> Outcome {
        let mut attempt = self.pooled.start(address, request.clone())?;
        // The first poll takes an idle connection from the pool, or else begins to connect.
        if let Some(response) = (&mut attempt.response).now_or_never() {
            return response.map_err(HttpError::from);
        }
        if attempt.connection.connection_metadata().is_none() {
            return attempt.finish(self.connect_timeout).await;
        }
        let mut on_pooled = pin!(attempt.response);
        let on_new = async { self.unpooled.start(address, request)?.finish(self.connect_timeout).await };
        match timeout(HEDGE_AFTER, &mut on_pooled).await {
            Ok(Ok(response)) => Ok(response),
            Ok(Err(_)) => on_new.await,
            Err(_) => tokio::select! {
                Ok(response) = on_pooled => Ok(response),
                outcome = on_new => outcome,
            },
        }
    }
}

impl Transport {
    fn new(tls: Option<Connector>, max_idle: usize) -> Transport {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // After an ordinary close the kernel goes on resending, and an abandoned change could arrive
        // after a later one.
        tcp.set_linger(Some(Duration::ZERO));
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(max_idle);
        let Some(tls) = tls else { return Transport::Plain(builder.build(tcp)) };
        let config = tls.config.clone();
        let name = move |uri: &Uri| tls.name_of(uri.host().unwrap_or_default().trim_matches(['[', ']']));
        Transport::Tls(builder.build(HttpsConnector::new(tcp, config, true, Arc::new(name))))
    }

    fn start(&self, address: &Address, mut request: Request<Full<Bytes>>) -> Result<Attempt, HttpError> {
        let scheme = if matches!(self, Transport::Tls(_)) { "https" } else { "http" };
        let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
        let uri = format!("{scheme}://{address}{path}").parse();
        *request.uri_mut() = uri.map_err(|error| HttpError::Connect(io::Error::other(error)))?;
        let connection = capture_connection(&mut request);
        let response = match self {
            Transport::Plain(client) => client.request(request),
            Transport::Tls(client) => client.request(request),
        };
        Ok(Attempt { response, connection })
    }
}

impl Attempt {
    async fn finish(mut self, connect_timeout: Duration) -> Outcome {
        match timeout(connect_timeout, &mut self.response).await {
            Ok(response) => Ok(response?),
            Err(elapsed) if self.connection.connection_metadata().is_none() => {
                Err(HttpError::Connect(elapsed.into()))
            }
            Err(_) => Ok(self.response.await?),
        }
    }
}

/// Reads an answer that goes on for as long as its server likes, and sends an empty line when it has nothing to say.
pub struct LineReader {
    body: Incoming,
    unfinished: BytesMut,
}

impl LineReader {
    const MAX_SILENCE: Duration = Duration::from_secs(10);
    const MAX_LINE_BYTES: usize = 4 << 20;

    pub fn new(body: Incoming) -> LineReader {
        LineReader { body, unfinished: BytesMut::new() }
    }

    /// One or more whole lines, or `None` at the end.
    pub async fn next(&mut self) -> anyhow::Result<Option<Bytes>> {
        loop {
            let Some(frame) =
                timeout(Self::MAX_SILENCE, self.body.frame()).await.context("it has fallen silent")?
            else {
                return Ok(None);
            };
            let data = frame?.into_data().unwrap_or_default();
            let last_end = memchr::memrchr(b'\n', &data).map(|at| self.unfinished.len() + at);
            self.unfinished.extend_from_slice(&data);
            if let Some(end) = last_end {
                return Ok(Some(self.unfinished.split_to(end + 1).freeze()));
            }
            anyhow::ensure!(self.unfinished.len() <= Self::MAX_LINE_BYTES, "a line is too long");
        }
    }
}

impl From<legacy::Error> for HttpError {
    fn from(error: legacy::Error) -> HttpError {
        let is_connect = error.is_connect();
        // The outer errors only name hyper's own layers.
        let cause = anyhow::Error::new(error).root_cause().to_string();
        if is_connect {
            HttpError::Connect(io::Error::other(cause))
        } else {
            HttpError::Exchange(anyhow::Error::msg(cause))
        }
    }
}
