//! Who is a shard's master, and who follows it.

use axum::Json;
use axum::extract::State;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::{Body, Nothing, Path};
use crate::admin::failure::Answer;
use crate::admin::state::Admin;
use crate::control::api::{Frozen, Operation, ReplicaRequest, SwitchoverRequest};

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new()
        .routes(routes!(switchover))
        .routes(routes!(add_replica))
        .routes(routes!(remove_replica))
        .routes(routes!(freeze))
        .routes(routes!(unfreeze))
}

/// Makes a replica the master of its shard.
#[utoipa::path(
    post, path = "/shards/{name}/switchover", tag = "failover", params(("name" = String, Path)),
    request_body = SwitchoverRequest, responses((status = OK, body = Operation))
)]
async fn switchover(
    State(admin): State<Admin>,
    Path(name): Path<String>,
    Body(request): Body<SwitchoverRequest>,
) -> Answer<Operation> {
    Ok(Json(admin.control.switchover(&name, request).await?))
}

/// Makes a node a replica of the shard.
#[utoipa::path(
    post, path = "/shards/{name}/replicas", tag = "failover", params(("name" = String, Path)),
    request_body = ReplicaRequest, responses((status = OK, body = Operation))
)]
async fn add_replica(
    State(admin): State<Admin>,
    Path(name): Path<String>,
    Body(request): Body<ReplicaRequest>,
) -> Answer<Operation> {
    Ok(Json(admin.control.add_replica(&name, request).await?))
}

/// Takes a replica out of the shard.
#[utoipa::path(
    delete, path = "/shards/{name}/replicas/{address}", tag = "failover",
    params(("name" = String, Path), ("address" = String, Path)), responses((status = OK, body = Operation))
)]
async fn remove_replica(
    State(admin): State<Admin>,
    Path((name, address)): Path<(String, String)>,
    Body(Nothing {}): Body<Nothing>,
) -> Answer<Operation> {
    Ok(Json(admin.control.remove_replica(&name, &address).await?))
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
