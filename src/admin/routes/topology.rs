//! Who owns which keys.

use axum::Json;
use axum::extract::{RawQuery, State};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::{Body, Query};
use crate::admin::failure::{Answer, Failure};
use crate::admin::state::Admin;
use crate::control::api::{Location, TopologyDocument};

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(topology, import_topology)).routes(routes!(locate))
}

/// The shards, the placement and the pins: all that `PUT /topology` needs to restore them.
#[utoipa::path(get, path = "/topology", tag = "topology", responses((status = OK, body = TopologyDocument)))]
async fn topology(State(admin): State<Admin>) -> Json<TopologyDocument> {
    Json(admin.control.topology())
}

/// Restores an exported topology. Moves no data, and refuses one that is outdated.
#[utoipa::path(
    put, path = "/topology", tag = "topology",
    request_body = TopologyDocument, responses((status = OK, body = TopologyDocument))
)]
async fn import_topology(
    State(admin): State<Admin>,
    Body(document): Body<TopologyDocument>,
) -> Answer<TopologyDocument> {
    Ok(Json(admin.control.import(document).await?))
}

#[derive(Deserialize)]
struct Database {
    db: Option<u32>,
}

/// The slot and the shard of a key.
#[utoipa::path(
    get, path = "/locate", tag = "topology",
    params(
        ("key" = String, Query, description = "Any bytes, percent-encoded."),
        ("db" = Option<u32>, Query, description = "By default the database that clients start in."),
    ),
    responses((status = OK, body = Location))
)]
async fn locate(
    State(admin): State<Admin>,
    Query(Database { db }): Query<Database>,
    RawQuery(query): RawQuery,
) -> Answer<Location> {
    // Read by hand, since a key need not be UTF-8.
    let key = query.iter().flat_map(|query| query.split('&')).find_map(|pair| pair.strip_prefix("key="));
    let key = key.ok_or_else(|| Failure::malformed("name the key, as in /api/v1/locate?key=user:1"))?;
    let key: Vec<u8> = percent_decode_str(&key.replace('+', " ")).collect();
    Ok(Json(admin.control.locate(db.unwrap_or(admin.hub.settings().config.backend.db), &key)))
}
