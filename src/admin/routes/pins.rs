//! Listing the pins, and changing one while the others stay.

use axum::Json;
use axum::extract::{Request, State};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::reshard::{Moving, moving};
use crate::admin::extract::{self, Body, Path, Query};
use crate::admin::state::Admin;
use crate::control::api::PlacedPin;
use crate::control::migrate::{AddPin, Answer as OperationOrPlan, MovePin, RemovePin};

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(pins, add_pin)).routes(routes!(remove_pin)).routes(routes!(move_pin))
}

/// The pins in the order in which they are tried, each with its shard.
#[utoipa::path(get, path = "/pins", tag = "pins", responses((status = OK, body = Vec<PlacedPin>)))]
async fn pins(State(admin): State<Admin>) -> Json<Vec<PlacedPin>> {
    Json(admin.control.pins())
}

/// Adds a pin and gathers its keys.
#[utoipa::path(
    post, path = "/pins", tag = "pins",
    request_body = AddPin, responses((status = OK, body = OperationOrPlan))
)]
async fn add_pin(State(admin): State<Admin>, Body(request): Body<AddPin>) -> Moving {
    moving(admin.control.add_pin(request).await?)
}

/// Removes a pin and spreads its keys.
///
/// Not every client can send a body with `DELETE`, so the options may also stand in the query.
#[utoipa::path(
    delete, path = "/pins/{name}", tag = "pins",
    params(
        ("name" = String, Path), ("force" = Option<bool>, Query),
        ("dry_run" = Option<bool>, Query), ("max_keys_per_second" = Option<u64>, Query),
    ),
    request_body = Option<RemovePin>, responses((status = OK, body = OperationOrPlan))
)]
async fn remove_pin(
    State(admin): State<Admin>,
    Path(name): Path<String>,
    Query(query): Query<RemovePin>,
    request: Request,
) -> Moving {
    let body: RemovePin = extract::json(request).await?;
    let options = RemovePin {
        force: body.force || query.force,
        dry_run: body.dry_run || query.dry_run,
        max_keys_per_second: body.max_keys_per_second.or(query.max_keys_per_second),
    };
    moving(admin.control.remove_pin(&name, options).await?)
}

/// Moves a pin's keys to a shard, with the other keys of its slot.
#[utoipa::path(
    post, path = "/pins/{name}/move", tag = "pins", params(("name" = String, Path)),
    request_body = MovePin, responses((status = OK, body = OperationOrPlan))
)]
async fn move_pin(
    State(admin): State<Admin>,
    Path(name): Path<String>,
    Body(request): Body<MovePin>,
) -> Moving {
    moving(admin.control.move_pin(&name, request).await?)
}
