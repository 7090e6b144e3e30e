//! Backups and restores. Their files are with the caller, who serves the operation over channels.

use axum::extract::State;
use axum::http::request::Parts;
use axum::response::Response;
use axum::{Extension, Json};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::operations::parse_id;
use crate::admin::changes::DryRun;
use crate::admin::extract::{Body, Path};
use crate::admin::failure::Failure;
use crate::admin::forward::was_forwarded;
use crate::admin::state::Admin;
use crate::admin::upgrade::Upgrade;
use crate::control::Leader;
use crate::control::api::Operation;
use crate::control::backup::protocol::PROTOCOL;
use crate::control::backup::{BackupAnswer, BackupRequest, RestoreRequest};

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(back_up)).routes(routes!(restore)).routes(routes!(channel))
}

type Started<T> = Result<(Option<Extension<DryRun>>, Json<T>), Failure>;

/// Starts a backup of every shard. It fails unless the caller opens its channels, as `keyway backup` does.
#[utoipa::path(
    post, path = "/backups", tag = "backups",
    request_body = BackupRequest, responses((status = OK, body = BackupAnswer))
)]
async fn back_up(State(admin): State<Admin>, Body(request): Body<BackupRequest>) -> Started<BackupAnswer> {
    Ok((request.dry_run.then_some(Extension(DryRun)), Json(admin.control.back_up(request).await?)))
}

/// Starts a restore. It fails unless the caller opens its channels, as `keyway restore` does.
#[utoipa::path(
    post, path = "/restores", tag = "backups",
    request_body = RestoreRequest, responses((status = OK, body = Operation))
)]
async fn restore(State(admin): State<Admin>, Body(request): Body<RestoreRequest>) -> Started<Operation> {
    Ok((request.dry_run.then_some(Extension(DryRun)), Json(admin.control.restore(request).await?)))
}

/// With `Upgrade: keyway-files/1`, becomes a stream on which a backup or a restore reaches its files.
#[utoipa::path(
    get, path = "/operations/{id}/channel", tag = "backups",
    params(("id" = u64, Path)), responses((status = SWITCHING_PROTOCOLS))
)]
async fn channel(
    State(admin): State<Admin>,
    Path(id): Path<String>,
    request: Parts,
) -> Result<Response, Failure> {
    let (id, upgrade) = (parse_id(&id)?, Upgrade::to(PROTOCOL, &request)?);
    match admin.control.leader() {
        Leader::At(leader) if !was_forwarded(&request) => upgrade.relay(&admin, &leader, &request).await,
        _ => Ok(upgrade.accept(admin.control.admit_channel(id)?)),
    }
}
