//! Moving data between shards, and the surveys that go with it.

use axum::Json;
use axum::extract::State;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::Body;
use crate::admin::failure::Answer;
use crate::admin::state::Admin;
use crate::control::advise::AdviceRequest;
use crate::control::api::Operation;

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(advise))
}

/// Watches the traffic. The result has `findings`, and the `pins` that keep it working on more shards.
#[utoipa::path(
    post, path = "/advice", tag = "reshard",
    request_body = AdviceRequest, responses((status = OK, body = Operation))
)]
async fn advise(State(admin): State<Admin>, Body(request): Body<AdviceRequest>) -> Answer<Operation> {
    Ok(Json(admin.control.advise(request).await?))
}
