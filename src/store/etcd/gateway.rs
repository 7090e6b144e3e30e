//! Requests to etcd's `/v3` JSON gateway, at whichever endpoint answers.
//!
//! The gRPC client needs `protoc` to build, which `cargo install` cannot count on.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::AUTHORIZATION;
use hyper::{Request, StatusCode};
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::failure::{Failure, Kind};
use crate::config;
use crate::net::http::HttpClient;
use crate::net::{Credentials, Secret, TlsClient};
use crate::topology::Address;

/// Far above what keyway stores: etcd takes at most 1.5 MiB in one write.
const MAX_MESSAGE: usize = 64 << 20;
/// Leaves time for a lost first packet to be resent, and is less than a change may take, so that a
/// change which could not be sent goes to the next endpoint.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct Gateway {
    endpoints: Vec<Address>,
    http: HttpClient,
    credentials: Option<Credentials>,
    /// The endpoint to try first.
    current: AtomicUsize,
    login: Mutex<Login>,
}

#[derive(Clone)]
enum Login {
    NotTried,
    /// etcd's authentication is off.
    NotNeeded,
    Token(Secret),
}

/// One request to etcd.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub method: &'a str,
    pub body: &'a Value,
    pub mode: Mode,
    /// For each endpoint.
    pub timeout: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// It is safe to repeat, and has one answer.
    Query,
    /// It is safe to repeat, and its answers go on.
    Stream,
    /// It goes to another endpoint only if the one before certainly did not take it.
    Change,
}

/// An answer: one JSON message, or for a stream one on each line.
pub struct Messages {
    body: Incoming,
    buffer: BytesMut,
    scanned: usize,
}

impl Gateway {
    pub fn new(config: &config::Etcd) -> anyhow::Result<Gateway> {
        let tls = config.tls.as_ref().map(TlsClient::load).transpose()?;
        Ok(Gateway {
            endpoints: config.endpoints.clone(),
            http: HttpClient::new(tls, CONNECT_TIMEOUT),
            credentials: config.credentials.clone(),
            current: AtomicUsize::new(0),
            login: Mutex::new(Login::NotTried),
        })
    }

    pub fn endpoints(&self) -> &[Address] {
        &self.endpoints
    }

    /// Changes when requests go to another endpoint.
    pub fn current(&self) -> usize {
        self.current.load(Ordering::Relaxed)
    }

    /// The first message of the answer, and the rest. Each endpoint is tried at most once.
    pub async fn call<T: DeserializeOwned>(&self, call: Call<'_>) -> Result<(T, Messages), Failure> {
        let (first, mut reasons, mut kind) = (self.current(), Vec::new(), Kind::NotTaken);
        // Another request may have found a working endpoint in the meantime.
        let move_to = |index| {
            let _ = self.current.compare_exchange(first, index, Ordering::Relaxed, Ordering::Relaxed);
        };
        for index in (first..self.endpoints.len()).chain(0..first) {
            let endpoint = &self.endpoints[index];
            let failure = match timeout(call.timeout, self.call_at(endpoint, call)).await {
                Ok(Ok(answer)) => {
                    move_to(index);
                    return Ok(answer);
                }
                Ok(Err(failure)) => failure,
                Err(_) => Failure::unknown(format!("no answer within {:?}", call.timeout)),
            };
            reasons.push(format!("{endpoint}: {}", failure.reason));
            kind = failure.kind;
            match kind {
                Kind::Refused => break,
                Kind::Unknown if call.mode == Mode::Change => {
                    move_to((index + 1) % self.endpoints.len());
                    break;
                }
                _ => {}
            }
        }
        Err(Failure { kind, reason: format!("etcd is unavailable ({})", reasons.join("; ")) })
    }

    async fn call_at<T: DeserializeOwned>(
        &self,
        endpoint: &Address,
        call: Call<'_>,
    ) -> Result<(T, Messages), Failure> {
        let Some(credentials) = &self.credentials else {
            return self.post(endpoint, call, &Login::NotNeeded).await;
        };
        let login = self.login.lock().clone();
        if !matches!(login, Login::NotTried) {
            match self.post(endpoint, call, &login).await {
                Err(Failure { kind: Kind::NeedsLogin, .. }) => {}
                answer => return answer,
            }
        }
        let login = self.log_in(endpoint, credentials, call.timeout).await?;
        self.post(endpoint, call, &login).await
    }

    async fn log_in(
        &self,
        endpoint: &Address,
        credentials: &Credentials,
        timeout: Duration,
    ) -> Result<Login, Failure> {
        #[derive(Deserialize)]
        struct LoggedIn {
            token: String,
        }
        let body = &json!({"name": credentials.username, "password": credentials.password.expose()});
        // Not a query, whose hedging would have a busy etcd hash the password twice.
        let call = Call { method: "auth/authenticate", body, mode: Mode::Change, timeout };
        let login = match self.post(endpoint, call, &Login::NotNeeded).await {
            Ok((LoggedIn { token }, _)) => Login::Token(Secret::new(token)),
            Err(Failure { kind: Kind::AuthDisabled, .. }) => {
                tracing::warn!("etcd has authentication off, so the login under [state] is not used for now");
                Login::NotNeeded
            }
            // The request that needed the login has had no effect.
            Err(Failure { kind: Kind::Unknown, reason }) => {
                return Err(Failure { kind: Kind::NotTaken, reason });
            }
            Err(failure) => return Err(failure),
        };
        *self.login.lock() = login.clone();
        Ok(login)
    }

    async fn post<T: DeserializeOwned>(
        &self,
        endpoint: &Address,
        call: Call<'_>,
        login: &Login,
    ) -> Result<(T, Messages), Failure> {
        // With this header, a member that is cut off from its cluster fails at once and ends its watches.
        let mut request =
            Request::post(format!("/v3/{}", call.method)).header("Grpc-Metadata-Hasleader", "true");
        if let Login::Token(token) = login {
            request = request.header(AUTHORIZATION, token.expose());
        }
        let request =
            request.body(Full::new(Bytes::from(call.body.to_string()))).map_err(Failure::unknown)?;
        let response = match call.mode {
            Mode::Query | Mode::Stream => self.http.query(endpoint, request).await?,
            Mode::Change => self.http.change(endpoint, request).await?,
        };
        let (head, body) = response.into_parts();
        if head.status != StatusCode::OK {
            let body = Limited::new(body, MAX_MESSAGE).collect().await.unwrap_or_default();
            return Err(Failure::of_answer(head.status, &body.to_bytes()));
        }
        let mut messages = Messages { body, buffer: BytesMut::new(), scanned: 0 };
        let first = messages.next().await.map_err(Failure::unknown)?;
        if call.mode == Mode::Query {
            // A connection returns to the pool only when its answer was read to the end.
            while let Some(Ok(_)) = messages.body.frame().await {}
        }
        Ok((first, messages))
    }
}

impl Messages {
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T, String> {
        let message = self.line().await?;
        serde_json::from_slice(&message).map_err(|_| "its answer is not what etcd 3 sends".to_owned())
    }

    async fn line(&mut self) -> Result<BytesMut, String> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.buffer[self.scanned..]) {
                return Ok(self.buffer.split_to(std::mem::take(&mut self.scanned) + end + 1));
            }
            self.scanned = self.buffer.len();
            if self.scanned > MAX_MESSAGE {
                return Err("its answer is too long".to_owned());
            }
            match self.body.frame().await {
                Some(Ok(frame)) => self.buffer.extend_from_slice(&frame.into_data().unwrap_or_default()),
                Some(Err(error)) => return Err(error.to_string()),
                None if self.buffer.is_empty() => return Err("it closed the connection".to_owned()),
                None => return Ok(self.buffer.split_to(std::mem::take(&mut self.scanned))),
            }
        }
    }
}
