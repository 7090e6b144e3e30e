//! Who may use the API, and in what form. Nothing of a body is read before these checks pass.

use std::net::IpAddr;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;

use super::failure::Failure;
use super::state::Admin;
use crate::net::Secret;

/// Five times the export of a topology whose every slot has a range of its own.
const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// Guards everything under `/api/`, routes that do not exist included.
pub async fn admit(State(admin): State<Admin>, request: Request, next: Next) -> Result<Response, Failure> {
    if request.uri().path().starts_with("/api/") {
        match &admin.hub.settings().config.admin.token {
            Some(token) => check_token(request.headers(), token)?,
            None => check_host(request.headers())?,
        }
        if !request.method().is_safe() {
            check_content_type(request.headers())?;
        }
    }
    Ok(next.run(request).await)
}

/// The whole body, within the limits on its size and on the time that it takes to arrive.
pub async fn read_body(body: Body) -> Result<Bytes, Failure> {
    let too_large = || {
        Failure::new(StatusCode::PAYLOAD_TOO_LARGE, format!("a body may have at most {MAX_BODY_BYTES} bytes"))
    };
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Failure::malformed(format!("the body is incomplete: {error}"))),
        Err(_) => Err(Failure::new(
            StatusCode::REQUEST_TIMEOUT,
            format!("the body did not arrive within {BODY_TIMEOUT:?}"),
        )),
    }
}

fn check_token(headers: &HeaderMap, token: &Secret) -> Result<(), Failure> {
    const SCHEME: &[u8] = b"bearer ";
    let offered = (headers.get(header::AUTHORIZATION))
        .and_then(|value| value.as_bytes().split_at_checked(SCHEME.len()))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME));
    let problem = match offered {
        Some((_, guess)) if token.matches(guess.trim_ascii()) => return Ok(()),
        Some(_) => "the token is wrong",
        None => "this needs the admin token, sent as `Authorization: Bearer TOKEN`",
    };
    Err(Failure::new(StatusCode::UNAUTHORIZED, problem))
}

/// Stops DNS rebinding: a web page can point its own name at 127.0.0.1, but `Host` still has that name.
fn check_host(headers: &HeaderMap) -> Result<(), Failure> {
    if text(headers, header::HOST).is_some_and(is_loopback_name) {
        return Ok(());
    }
    let problem = "without a token the API answers only to a loopback Host, such as localhost or 127.0.0.1; \
                   set `token` under [admin] to use another name";
    Err(Failure::new(StatusCode::FORBIDDEN, problem))
}

pub(super) fn is_loopback_name(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    })
}

/// A browser sends this type to another origin only if that origin agrees, and keyway never does.
fn check_content_type(headers: &HeaderMap) -> Result<(), Failure> {
    let essence = text(headers, header::CONTENT_TYPE).and_then(|value| value.split(';').next());
    if essence.is_some_and(|essence| essence.trim().eq_ignore_ascii_case("application/json")) {
        return Ok(());
    }
    let problem = "a request that changes something needs `Content-Type: application/json`";
    Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, problem))
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

#[cfg(test)]
mod tests {
    use super::is_loopback_name;

    #[test]
    fn only_names_that_nobody_else_can_own_are_loopback() {
        for host in ["localhost", "LOCALHOST:9380", "127.0.0.1:9380", "127.8.9.1", "[::1]:9380"] {
            assert!(is_loopback_name(host), "{host}");
        }
        for host in ["", "example.test", "localhost.example.test", "127.0.0.1.example.test", "0.0.0.0:9380"] {
            assert!(!is_loopback_name(host), "{host}");
        }
    }
}
