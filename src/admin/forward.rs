//! Passes a request on to the leader of a fleet, so that any proxy can answer it.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use axum::extract::{ConnectInfo, FromRequestParts};
use axum::http::request::Parts;
use axum::http::{HeaderName, Request, Response, header};
use bytes::Bytes;
use futures_util::future::join_all;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::state::Admin;
use crate::control::Leader;
use crate::hub::Settings;
use crate::net::http::{HttpClient, HttpError};
use crate::topology::Address;

/// The prefix of every route of the API.
pub const API: &str = "/api/v1";
/// Names the original caller. A request that has it is never passed on again, so forwarding cannot loop.
const FORWARDED_FOR: HeaderName = HeaderName::from_static("keyway-forwarded-for");
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// After this long, the proxy gives its own answer, which may be slightly older than the leader's.
const READ_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ANSWER_BYTES: usize = 16 << 20;

/// The HTTP client for the leader. It is built anew after a reload, which may bring new certificates.
#[derive(Clone, Default)]
pub struct LeaderClient(Arc<Mutex<Option<Built>>>);

struct Built {
    from: Arc<Settings>,
    http: HttpClient,
}

impl LeaderClient {
    fn get(&self, settings: Arc<Settings>) -> anyhow::Result<HttpClient> {
        let mut built = self.0.lock();
        if let Some(built) = built.as_ref().filter(|built| Arc::ptr_eq(&built.from, &settings)) {
            return Ok(built.http.clone());
        }
        let tls = settings.config.admin.tls.as_ref().map(|own| own.as_client().load()).transpose();
        let http = HttpClient::new(tls.context("cannot use [admin.tls] to reach it")?, CONNECT_TIMEOUT);
        Ok(built.insert(Built { from: settings, http }).http.clone())
    }
}

/// The leader's answer to the same `GET`, if another proxy leads and gave one.
pub struct LeaderSays<T>(pub Option<T>);

impl<T: DeserializeOwned> FromRequestParts<Admin> for LeaderSays<T> {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, admin: &Admin) -> Result<Self, Infallible> {
        Ok(LeaderSays(match admin.control.leader() {
            Leader::At(leader) if !was_forwarded(parts) => ask(admin, &leader, parts).await,
            _ => None,
        }))
    }
}

/// Each other proxy's admin address, with its own answer to the same `GET` if it gave one.
pub struct PeersSay<T>(pub Vec<(String, Option<T>)>);

impl<T: DeserializeOwned + Send> FromRequestParts<Admin> for PeersSay<T> {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, admin: &Admin) -> Result<Self, Infallible> {
        let (parts, mut peers) = (&*parts, admin.control.proxies());
        peers.retain(|peer| peer.id != admin.hub.proxy_id && !was_forwarded(parts));
        let answers = peers.into_iter().map(|peer| async move {
            let answer = async { ask(admin, &peer.admin.parse().ok()?, parts).await }.await;
            (peer.admin, answer)
        });
        Ok(PeersSay(join_all(answers).await))
    }
}

async fn ask<T: DeserializeOwned>(admin: &Admin, proxy: &Address, parts: &Parts) -> Option<T> {
    let asking = async {
        let answer = forward(admin, proxy, parts, Bytes::new()).await.ok()?;
        let body = Limited::new(answer.into_body(), MAX_ANSWER_BYTES).collect().await.ok()?;
        serde_json::from_slice(&body.to_bytes()).ok()
    };
    tokio::time::timeout(READ_TIMEOUT, asking).await.ok().flatten()
}

pub fn was_forwarded(parts: &Parts) -> bool {
    parts.headers.contains_key(FORWARDED_FOR)
}

/// Who sent the request, for the events.
pub fn caller(parts: &Parts) -> String {
    let peer = parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip().to_canonical());
    let peer = peer.map_or("an unknown address".to_owned(), |ip| ip.to_string());
    let origin = parts.headers.get(FORWARDED_FOR).and_then(|value| value.to_str().ok()?.parse().ok());
    origin.map_or(peer.clone(), |origin: std::net::IpAddr| format!("{origin} through the proxy at {peer}"))
}

/// Sends the request with its caller's own token, so the leader checks it as it would any other.
pub async fn forward(
    admin: &Admin,
    leader: &Address,
    parts: &Parts,
    body: Bytes,
) -> Result<Response<Incoming>, HttpError> {
    // Inside the API's router the path has lost its prefix.
    let path = parts.uri.path_and_query().map_or("", |path| path.as_str());
    let uri = format!("{API}{}", path.strip_prefix(API).unwrap_or(path));
    let prepare = || {
        let mut request = Request::builder().method(&parts.method).uri(uri);
        for name in [header::AUTHORIZATION, header::CONTENT_TYPE, header::UPGRADE] {
            if let Some(value) = parts.headers.get(&name) {
                request = request.header(name, value);
            }
        }
        let request = request.header(FORWARDED_FOR, caller(parts)).body(Full::new(body))?;
        anyhow::Ok((request, admin.leader_client.get(admin.hub.settings())?))
    };
    let (request, http) =
        prepare().map_err(|error| HttpError::Connect(std::io::Error::other(format!("{error:#}"))))?;
    if parts.method.is_safe() && !parts.headers.contains_key(header::UPGRADE) {
        http.query(leader, request).await
    } else {
        http.change(leader, request).await
    }
}
