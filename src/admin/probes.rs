//! What supervisors and Prometheus ask, with no token.

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;

use super::failure::Failure;
use super::state::{Admin, Phase};

pub fn router() -> Router<Admin> {
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready)).route("/metrics", get(metrics))
}

/// Stays 200 with a shard down: every proxy would say the same, and the other shards still serve.
async fn ready(State(admin): State<Admin>) -> Result<&'static str, Failure> {
    match *admin.phase.borrow() {
        Phase::TakingOver | Phase::Serving => {
            admin.control.obstacle().map_or(Ok("ok\n"), |why| Err(Failure::unavailable(why)))
        }
        Phase::Draining => Err(Failure::unavailable("this proxy is draining")),
    }
}

async fn metrics(State(admin): State<Admin>) -> Result<impl IntoResponse, Failure> {
    admin.control.measure();
    let text = (admin.hub.metrics.render())
        .map_err(|error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
