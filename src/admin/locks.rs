//! Where another proxy of the fleet opens its link for locks. It is no part of the API.

use axum::Router;
use axum::extract::State;
use axum::http::request::Parts;
use axum::response::Response;
use axum::routing::get;

use super::failure::Failure;
use super::forward::API;
use super::state::Admin;
use super::upgrade::Upgrade;
use crate::control::LOCKS_PROTOCOL;

pub fn router() -> Router<Admin> {
    Router::new().route(&format!("{API}/locks"), get(link))
}

async fn link(State(admin): State<Admin>, request: Parts) -> Result<Response, Failure> {
    Ok(Upgrade::to(LOCKS_PROTOCOL, &request)?.accept(move |stream| admin.control.accept_peer(stream)))
}
