//! Moving data between shards, and the advice and audits that go with it.

use axum::extract::{Request, State};
use axum::{Extension, Json};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::changes::DryRun;
use crate::admin::extract::{self, Body, Nothing, Path, Query};
use crate::admin::failure::{Answer, Failure};
use crate::admin::state::Admin;
use crate::control::advise::AdviceRequest;
use crate::control::api::Operation;
use crate::control::migrate::{
    AddShard, Answer as OperationOrPlan, ChangeCrossShard, ChangePlacement, MoveSlots, Rebalance, RemoveShard,
};

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new()
        .routes(routes!(add_shard))
        .routes(routes!(remove_shard))
        .routes(routes!(move_slots))
        .routes(routes!(rebalance))
        .routes(routes!(change_placement))
        .routes(routes!(change_cross_shard))
        .routes(routes!(advise))
        .routes(routes!(audit))
}

pub(super) type Moving = Result<(Option<Extension<DryRun>>, Json<OperationOrPlan>), Failure>;

pub(super) fn moving(answer: OperationOrPlan) -> Moving {
    Ok((matches!(answer, OperationOrPlan::Planned(_)).then_some(Extension(DryRun)), Json(answer)))
}

/// Joins a shard and moves its share of the keys to it.
#[utoipa::path(
    post, path = "/shards", tag = "reshard",
    request_body = AddShard, responses((status = OK, body = OperationOrPlan))
)]
async fn add_shard(State(admin): State<Admin>, Body(request): Body<AddShard>) -> Moving {
    moving(admin.control.add_shard(request).await?)
}

/// Moves a shard's keys to the others and drops it.
///
/// Not every client can send a body with `DELETE`, so the options may also stand in the query.
#[utoipa::path(
    delete, path = "/shards/{name}", tag = "reshard",
    params(("name" = String, Path), ("dry_run" = Option<bool>, Query), ("max_keys_per_second" = Option<u64>, Query)),
    request_body = Option<RemoveShard>, responses((status = OK, body = OperationOrPlan))
)]
async fn remove_shard(
    State(admin): State<Admin>,
    Path(name): Path<String>,
    Query(query): Query<RemoveShard>,
    request: Request,
) -> Moving {
    let mut options: RemoveShard = extract::json(request).await?;
    options.dry_run |= query.dry_run;
    options.max_keys_per_second = options.max_keys_per_second.or(query.max_keys_per_second);
    moving(admin.control.remove_shard(&name, options).await?)
}

/// Moves slots to a shard.
#[utoipa::path(
    post, path = "/moves", tag = "reshard",
    request_body = MoveSlots, responses((status = OK, body = OperationOrPlan))
)]
async fn move_slots(State(admin): State<Admin>, Body(request): Body<MoveSlots>) -> Moving {
    moving(admin.control.move_slots(request).await?)
}

/// Evens out the shards, by weight, memory or load.
#[utoipa::path(
    post, path = "/rebalance", tag = "reshard",
    request_body = Rebalance, responses((status = OK, body = OperationOrPlan))
)]
async fn rebalance(State(admin): State<Admin>, Body(request): Body<Rebalance>) -> Moving {
    moving(admin.control.rebalance(request).await?)
}

/// Changes the algorithm, the hash, the hash tag or the pins, and moves the keys that they place elsewhere.
#[utoipa::path(
    post, path = "/placement", tag = "reshard",
    request_body = ChangePlacement, responses((status = OK, body = OperationOrPlan))
)]
async fn change_placement(State(admin): State<Admin>, Body(request): Body<ChangePlacement>) -> Moving {
    moving(admin.control.change_placement(request).await?)
}

/// Switches between serving and refusing requests across shards.
///
/// Toward `atomic` it first moves the keys that scripts have left on a shard that does not own them.
#[utoipa::path(
    post, path = "/placement/cross-shard", tag = "reshard",
    request_body = ChangeCrossShard, responses((status = OK, body = OperationOrPlan))
)]
async fn change_cross_shard(State(admin): State<Admin>, Body(request): Body<ChangeCrossShard>) -> Moving {
    moving(admin.control.change_cross_shard(request).await?)
}

/// Watches the traffic. The result has `findings`, and the `pins` that keep it working on more shards.
#[utoipa::path(
    post, path = "/advice", tag = "reshard",
    request_body = AdviceRequest, responses((status = OK, body = Operation))
)]
async fn advise(State(admin): State<Admin>, Body(request): Body<AdviceRequest>) -> Answer<Operation> {
    Ok(Json(admin.control.advise(request).await?))
}

/// Scans the masters. The result has `misplaced`, the count of keys on a shard that does not own them.
#[utoipa::path(post, path = "/audit", tag = "reshard", request_body = Nothing, responses((status = OK, body = Operation)))]
async fn audit(State(admin): State<Admin>, Body(Nothing {}): Body<Nothing>) -> Answer<Operation> {
    Ok(Json(admin.control.audit().await?))
}
