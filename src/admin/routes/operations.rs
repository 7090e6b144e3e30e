//! Following and cancelling operations.

use axum::Json;
use axum::extract::State;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::{Body, Nothing, Path};
use crate::admin::failure::Answer;
use crate::admin::forward::LeaderSays;
use crate::admin::state::Admin;
use crate::control::ControlError;
use crate::control::api::{Operation, OperationId};

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(operations)).routes(routes!(operation)).routes(routes!(cancel))
}

/// The running operations and the latest that ended, oldest first.
#[utoipa::path(get, path = "/operations", tag = "operations", responses((status = OK, body = Vec<Operation>)))]
async fn operations(
    State(admin): State<Admin>,
    LeaderSays(latest): LeaderSays<Vec<Operation>>,
) -> Json<Vec<Operation>> {
    Json(latest.unwrap_or_else(|| admin.control.operations()))
}

/// One operation, with its progress or its result.
#[utoipa::path(
    get, path = "/operations/{id}", tag = "operations",
    params(("id" = u64, Path)), responses((status = OK, body = Operation))
)]
async fn operation(
    State(admin): State<Admin>,
    Path(id): Path<String>,
    LeaderSays(latest): LeaderSays<Operation>,
) -> Answer<Operation> {
    Ok(Json(latest.map_or_else(|| admin.control.operation(parse_id(&id)?), Ok)?))
}

/// Stops an operation. Slots that have flipped stay flipped, and the other copies are removed.
#[utoipa::path(
    post, path = "/operations/{id}/cancel", tag = "operations", request_body = Nothing,
    params(("id" = u64, Path)), responses((status = OK, body = Operation))
)]
async fn cancel(
    State(admin): State<Admin>,
    Path(id): Path<String>,
    Body(Nothing {}): Body<Nothing>,
) -> Answer<Operation> {
    Ok(Json(admin.control.cancel(parse_id(&id)?).await?))
}

/// To a caller an id is opaque, so one that is not a number is unknown and not malformed.
pub fn parse_id(id: &str) -> Result<OperationId, ControlError> {
    id.parse().map(OperationId).map_err(|_| ControlError::NotFound(format!("there is no operation {id:?}")))
}
