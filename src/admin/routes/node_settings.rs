//! What clients have set with `CONFIG SET`, and new or restarted nodes get.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::{Body, Nothing, Path};
use crate::admin::failure::Answer;
use crate::admin::state::Admin;

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(node_settings)).routes(routes!(forget_node_setting))
}

/// The values that new and restarted nodes get, by name.
#[utoipa::path(get, path = "/node-settings", tag = "nodes", responses((status = OK, body = BTreeMap<String, String>)))]
async fn node_settings(State(admin): State<Admin>) -> Json<BTreeMap<String, String>> {
    Json(admin.control.node_settings())
}

/// Stops giving nodes a setting, and lists those that remain.
#[utoipa::path(
    delete, path = "/node-settings/{name}", tag = "nodes", params(("name" = String, Path)),
    responses((status = OK, body = BTreeMap<String, String>))
)]
async fn forget_node_setting(
    State(admin): State<Admin>,
    Path(name): Path<String>,
    Body(Nothing {}): Body<Nothing>,
) -> Answer<BTreeMap<String, String>> {
    Ok(Json(admin.control.forget_node_setting(&name).await?))
}
