//! The scripts that run in keyway.

use axum::Json;
use axum::extract::State;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::state::Admin;
use crate::hub::ScriptUsage;

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(scripts))
}

/// The scripts and functions that this proxy has run itself, with why and at what cost, costliest first.
#[utoipa::path(get, path = "/scripts", tag = "observe", responses((status = OK, body = Vec<ScriptUsage>)))]
async fn scripts(State(admin): State<Admin>) -> Json<Vec<ScriptUsage>> {
    Json(admin.hub.script_runs.list())
}
