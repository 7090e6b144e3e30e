//! Who is a shard's master, and who follows it.

use axum::Json;
use axum::extract::State;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::{Body, Nothing, Path};
use crate::admin::failure::Answer;
use crate::admin::state::Admin;
use crate::control::api::{Frozen, Operation};

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new()
        .routes(routes!(freeze))
        .routes(routes!(unfreeze))
}

/// Stops all automatic changes, failovers included.
#[utoipa::path(post, path = "/freeze", tag = "failover", request_body = Nothing, responses((status = OK, body = Frozen)))]
async fn freeze(State(admin): State<Admin>, Body(Nothing {}): Body<Nothing>) -> Answer<Frozen> {
    Ok(Json(admin.control.freeze(true).await?))
}

/// Resumes automatic changes.
#[utoipa::path(post, path = "/unfreeze", tag = "failover", request_body = Nothing, responses((status = OK, body = Frozen)))]
async fn unfreeze(State(admin): State<Admin>, Body(Nothing {}): Body<Nothing>) -> Answer<Frozen> {
    Ok(Json(admin.control.freeze(false).await?))
}
