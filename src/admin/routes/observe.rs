//! The present state of the nodes, the proxies and the traffic, and the latest events.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::Query;
use crate::admin::forward::{LeaderSays, PeersSay};
use crate::admin::state::Admin;
use crate::control::api::ProxyInfo;
use crate::control::health::{NodeStatus, Refusals};
use crate::hub::Event;

const HOT_KEYS: usize = 20;

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new()
        .routes(routes!(nodes))
        .routes(routes!(proxies))
        .routes(routes!(refusals))
        .routes(routes!(events))
        .routes(routes!(hot_keys))
}

/// Each node's health, lag and memory, as this proxy sees them.
#[utoipa::path(get, path = "/nodes", tag = "observe", responses((status = OK, body = Vec<NodeStatus>)))]
async fn nodes(State(admin): State<Admin>) -> Json<Vec<NodeStatus>> {
    Json(admin.control.nodes())
}

/// The live proxies; with a state file, only this one.
#[utoipa::path(get, path = "/proxies", tag = "observe", responses((status = OK, body = Vec<ProxyInfo>)))]
async fn proxies(State(admin): State<Admin>) -> Json<Vec<ProxyInfo>> {
    Json(admin.control.proxies())
}

/// The requests that the proxies refused in the last minute, and whether that is more than usual.
#[utoipa::path(get, path = "/refusals", tag = "observe", responses((status = OK, body = Refusals)))]
async fn refusals(State(admin): State<Admin>, PeersSay(peers): PeersSay<Refusals>) -> Json<Refusals> {
    let mut all = admin.control.refusals();
    for (address, answer) in peers {
        match answer {
            Some(refusals) => all.add(refusals),
            None => all.unreached.push(address),
        }
    }
    Json(all)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Limit {
    /// At most this many.
    limit: Option<usize>,
}

/// The latest failovers, moves, changes and refusals, oldest first: this proxy's and the leader's.
#[utoipa::path(get, path = "/events", tag = "observe", params(Limit), responses((status = OK, body = Vec<Event>)))]
async fn events(
    State(admin): State<Admin>,
    Query(Limit { limit }): Query<Limit>,
    LeaderSays(leaders): LeaderSays<Vec<Event>>,
) -> Json<Vec<Event>> {
    let mut events = admin.hub.events.list();
    if let Some(leaders) = leaders {
        events.extend(leaders);
        events.sort_by(|a, b| a.time.cmp(&b.time));
    }
    Json(events.split_off(events.len().saturating_sub(limit.unwrap_or(usize::MAX))))
}

/// One of the busiest keys.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct HotKey {
    /// Its first 256 bytes. A byte that is not UTF-8 is written as `\xff`.
    pub key: String,
    /// The length of the whole key, if it was cut.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub length: Option<usize>,
    pub db: u32,
    pub shard: String,
    /// An estimate from a sample, halved every 30 seconds.
    pub requests: u64,
}

/// The keys that stand out in this proxy's traffic, busiest first; at most 20 by default.
#[utoipa::path(get, path = "/hotkeys", tag = "observe", params(Limit), responses((status = OK, body = Vec<HotKey>)))]
async fn hot_keys(State(admin): State<Admin>, Query(Limit { limit }): Query<Limit>) -> Json<Vec<HotKey>> {
    let view = admin.hub.view();
    let describe = |hot: crate::hub::HotKey| {
        let view = view.as_ref()?;
        let shard = match hot.whole {
            // A long key that may have moved is listed again once it is seen at its new place.
            Some(whole) => {
                view.topology.shard(whole.shard).filter(|_| whole.moved_at == view.topology.moved_at)
            }
            None => view.topology.shards.get(view.router.shard(hot.db, &hot.key)),
        };
        let (shard, length) = (shard?.name.clone(), hot.whole.map(|whole| whole.length));
        let key =
            hot.key.utf8_chunks().map(|text| format!("{}{}", text.valid(), text.invalid().escape_ascii()));
        Some(HotKey { key: key.collect(), length, db: hot.db, shard, requests: hot.requests })
    };
    let hot = admin.hub.hot_keys.standing_out().into_iter().filter_map(describe);
    Json(hot.take(limit.unwrap_or(HOT_KEYS)).collect())
}
