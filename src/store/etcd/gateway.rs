//! Requests to etcd's `/v3` JSON gateway, at whichever endpoint answers.
//!
//! The gRPC client needs `protoc` to build, which `cargo install` cannot count on.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::AUTHORIZATION;
use hyper::{Request, StatusCode};
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::config;
use crate::net::{Connector, Credentials, Secret, TlsClient, http};
use crate::store::backend::StoreError;
use crate::topology::Address;

/// Far above what keyway stores: etcd takes at most 1.5 MiB in one write.
const MAX_MESSAGE: usize = 64 << 20;

pub struct Gateway {
    endpoints: Vec<Address>,
    tls: Option<Connector>,
    credentials: Option<Credentials>,
    /// The endpoint that answered last.
    current: AtomicUsize,
    token: Mutex<Option<Secret>>,
}

/// An answer: one JSON message, or for a stream one on each line.
pub struct Messages {
    body: Incoming,
    buffer: BytesMut,
    scanned: usize,
}

enum Failure {
    /// The token has expired, or etcd has restarted and forgotten it.
    Token,
    Other(String),
}

impl Gateway {
    pub fn new(config: &config::Etcd) -> anyhow::Result<Gateway> {
        Ok(Gateway {
            endpoints: config.endpoints.clone(),
            tls: config.tls.as_ref().map(TlsClient::load).transpose()?,
            credentials: config.credentials.clone(),
            current: AtomicUsize::new(0),
            token: Mutex::default(),
        })
    }

    pub fn endpoints(&self) -> &[Address] {
        &self.endpoints
    }

    /// Changes when requests go to another endpoint.
    pub fn current(&self) -> usize {
        self.current.load(Ordering::Relaxed)
    }

    /// The first message of the answer, and the rest. Each endpoint is tried once and gets
    /// `patience`, so the request must be safe to repeat.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        patience: Duration,
    ) -> Result<(T, Messages), StoreError> {
        let (first, mut failures) = (self.current(), Vec::new());
        for index in (first..self.endpoints.len()).chain(0..first) {
            let endpoint = &self.endpoints[index];
            let reason = match tokio::time::timeout(patience, self.call_at(endpoint, method, request)).await {
                Ok(Ok(answer)) => {
                    if index != first {
                        self.current.store(index, Ordering::Relaxed);
                    }
                    return Ok(answer);
                }
                Ok(Err(Failure::Token)) => "it wants a user; set [state] username and password".to_owned(),
                Ok(Err(Failure::Other(reason))) => reason,
                Err(_) => format!("no answer within {patience:?}"),
            };
            failures.push(format!("{endpoint}: {reason}"));
        }
        Err(StoreError::Unavailable(format!("etcd is unavailable ({})", failures.join("; "))))
    }

    async fn call_at<T: DeserializeOwned>(
        &self,
        endpoint: &Address,
        method: &str,
        request: &Value,
    ) -> Result<(T, Messages), Failure> {
        let token = self.token.lock().clone();
        let Some(credentials) = &self.credentials else {
            return self.post(endpoint, method, request, None).await;
        };
        if let Some(token) = token {
            match self.post(endpoint, method, request, Some(&token)).await {
                Err(Failure::Token) => {}
                answer => return answer,
            }
        }
        let token = self.log_in(endpoint, credentials).await?;
        self.post(endpoint, method, request, Some(&token)).await
    }

    async fn log_in(&self, endpoint: &Address, credentials: &Credentials) -> Result<Secret, Failure> {
        #[derive(Deserialize)]
        struct LoggedIn {
            token: String,
        }
        let request = json!({"name": credentials.username, "password": credentials.password.expose()});
        let (LoggedIn { token }, _) = self.post(endpoint, "auth/authenticate", &request, None).await?;
        Ok(self.token.lock().insert(Secret::new(token)).clone())
    }

    async fn post<T: DeserializeOwned>(
        &self,
        endpoint: &Address,
        method: &str,
        body: &Value,
        token: Option<&Secret>,
    ) -> Result<(T, Messages), Failure> {
        let other = |error: &dyn std::fmt::Display| Failure::Other(error.to_string());
        // A member that is parted from its cluster then fails at once, and ends its watches.
        let mut request = Request::post(format!("/v3/{method}")).header("Grpc-Metadata-Hasleader", "true");
        if let Some(token) = token {
            request = request.header(AUTHORIZATION, token.expose());
        }
        let request =
            request.body(Full::new(Bytes::from(body.to_string()))).map_err(|error| other(&error))?;
        let sent = http::send(endpoint, self.tls.as_ref(), Duration::MAX, request).await;
        let (head, body) = sent.map_err(|error| other(&error))?.into_parts();
        let mut messages = Messages { body, buffer: BytesMut::new(), scanned: 0 };
        if head.status == StatusCode::OK {
            return Ok((messages.next().await.map_err(Failure::Other)?, messages));
        }
        let complaint: Value = messages.next().await.unwrap_or_default();
        match complaint["message"].as_str().or(complaint["error"]["message"].as_str()) {
            Some(text) if wants_token(text) => Err(Failure::Token),
            Some(text) => Err(other(&text)),
            None => Err(other(&format!("it answered HTTP {}", head.status))),
        }
    }
}

fn wants_token(complaint: &str) -> bool {
    ["invalid auth token", "user name is empty", "revision of auth store is old", "revision in header is old"]
        .iter()
        .any(|words| complaint.contains(words))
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
