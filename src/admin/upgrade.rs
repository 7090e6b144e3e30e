//! Turns an admin connection into a plain stream of bytes, by HTTP's `Upgrade`.
//!
//! This end must speak first: what a peer sends before it has heard anything may be dropped.

use std::sync::Arc;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;

use super::failure::Failure;
use super::forward::forward;
use super::state::Admin;
use crate::net::Stream;
use crate::topology::Address;

type Receiver = Box<dyn FnOnce(Box<dyn Stream>) + Send>;

/// Who gets a connection once HTTP is done with it. Each request has its connection's as an extension.
#[derive(Clone, Default)]
pub struct NextOwner(Arc<Mutex<Option<Receiver>>>);

impl NextOwner {
    pub fn take(&self) -> Option<Receiver> {
        self.0.lock().take()
    }
}

/// A request to change to one protocol.
pub struct Upgrade {
    protocol: &'static str,
    next_owner: NextOwner,
}

impl Upgrade {
    /// A web page can ask for no protocol but `websocket`, so it cannot get such a stream.
    pub fn to(protocol: &'static str, request: &Parts) -> Result<Upgrade, Failure> {
        let is_asked = request.headers.get(header::UPGRADE).is_some_and(|asked| asked == protocol);
        match request.extensions.get::<NextOwner>().filter(|_| is_asked) {
            Some(next_owner) => Ok(Upgrade { protocol, next_owner: next_owner.clone() }),
            None => Err(Failure::new(
                StatusCode::UPGRADE_REQUIRED,
                format!("this needs `Upgrade: {protocol}`, which a reverse proxy must pass on"),
            )),
        }
    }

    /// `receiver` gets the stream when the answer has been sent.
    pub fn accept(self, receiver: impl FnOnce(Box<dyn Stream>) + Send + 'static) -> Response {
        *self.next_owner.0.lock() = Some(Box::new(receiver));
        let headers = [(header::CONNECTION, "upgrade"), (header::UPGRADE, self.protocol)];
        let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
        (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
    }

    /// Passes the request on to the leader, and then the bytes in both directions.
    pub async fn relay(self, admin: &Admin, leader: &Address, request: &Parts) -> Result<Response, Failure> {
        let failure = |error: String| Failure::unavailable(format!("the leader at {leader}: {error}"));
        let answer =
            forward(admin, leader, request, Bytes::new()).await.map_err(|e| failure(e.to_string()))?;
        if answer.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Ok(answer.map(Body::new));
        }
        let mut leader = TokioIo::new(hyper::upgrade::on(answer).await.map_err(|e| failure(e.to_string()))?);
        Ok(self.accept(|mut caller| {
            tokio::spawn(async move { crate::net::splice(&mut caller, &mut leader).await });
        }))
    }
}
