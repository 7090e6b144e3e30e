//! The notices of lost data.

use axum::Json;
use axum::extract::State;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::{Body, Nothing, Path};
use crate::admin::failure::Answer;
use crate::admin::state::Admin;
use crate::control::api::LossNotice;

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(losses)).routes(routes!(dismiss_loss))
}

/// The shards that went on with a master that had restarted or was empty, until each is dismissed.
#[utoipa::path(get, path = "/losses", tag = "failover", responses((status = OK, body = Vec<LossNotice>)))]
async fn losses(State(admin): State<Admin>) -> Json<Vec<LossNotice>> {
    Json(admin.control.losses())
}

/// Dismisses a shard's notice for everyone, and lists those that remain.
#[utoipa::path(
    delete, path = "/losses/{shard}", tag = "failover", params(("shard" = String, Path)),
    responses((status = OK, body = Vec<LossNotice>))
)]
async fn dismiss_loss(
    State(admin): State<Admin>,
    Path(shard): Path<String>,
    Body(Nothing {}): Body<Nothing>,
) -> Answer<Vec<LossNotice>> {
    Ok(Json(admin.control.dismiss_loss(&shard).await?))
}
