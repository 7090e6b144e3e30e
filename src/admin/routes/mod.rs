//! The routes under `/api/v1`, and the OpenAPI document that is generated from them.

mod backups;
mod failover;
mod losses;
mod monitor;
mod node_settings;
mod observe;
mod operations;
mod pins;
mod reshard;
mod scripts;
mod topology;

use axum::routing::get;
use axum::{Json, Router};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};
use utoipa::{OpenApi, openapi};
use utoipa_axum::router::OpenApiRouter;

use super::failure::ErrorBody;
use super::forward::API;
use super::state::Admin;
pub use monitor::MonitorLine;
pub use observe::HotKey;

#[derive(OpenApi)]
#[openapi(
    info(title = "keyway admin API", description = "Watches and changes the shards behind keyway."),
    components(schemas(ErrorBody)),
    security((), ("token" = []))
)]
struct Document;

pub fn router() -> Router<Admin> {
    let routes = [
        topology::routes(),
        observe::routes(),
        scripts::routes(),
        monitor::routes(),
        failover::routes(),
        losses::routes(),
        reshard::routes(),
        pins::routes(),
        backups::routes(),
        operations::routes(),
        node_settings::routes(),
    ];
    let routes = routes.into_iter().fold(OpenApiRouter::new(), OpenApiRouter::merge);
    let (router, document) =
        OpenApiRouter::with_openapi(Document::openapi()).nest(API, routes).split_for_parts();
    router.route(&format!("{API}/openapi.json"), get(Json(complete(document))))
}

/// Adds what holds for every route: the token, and the shape of an error.
fn complete(mut document: openapi::OpenApi) -> openapi::OpenApi {
    let token = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", token);
    let error = ResponseBuilder::new()
        .description(
            "400: malformed. 401: no token, or a wrong one. 404: no such thing. 409: it conflicts with the \
             state. 422: the nodes do not qualify. 503: the store or the leader is out of reach.",
        )
        .content("application/json", Content::new(Some(Ref::from_schema_name("Error"))))
        .build();
    for path in document.paths.paths.values_mut() {
        for route in [&mut path.get, &mut path.post, &mut path.put, &mut path.delete].into_iter().flatten() {
            route.responses.responses.insert("default".to_owned(), error.clone().into());
        }
    }
    document
}
