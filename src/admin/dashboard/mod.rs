//! The dashboard's files, served as they are written. They hold no data, so they need no token.

use axum::Router;
use axum::http::header;
use axum::routing::get;

use super::state::Admin;

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 12] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/dashboard/main.js", SCRIPT, include_str!("main.js")),
    ("/dashboard/actions.js", SCRIPT, include_str!("actions.js")),
    ("/dashboard/activity.js", SCRIPT, include_str!("activity.js")),
    ("/dashboard/api.js", SCRIPT, include_str!("api.js")),
    ("/dashboard/dom.js", SCRIPT, include_str!("dom.js")),
    ("/dashboard/format.js", SCRIPT, include_str!("format.js")),
    ("/dashboard/shards.js", SCRIPT, include_str!("shards.js")),
    ("/dashboard/slots.js", SCRIPT, include_str!("slots.js")),
    ("/dashboard/traffic.js", SCRIPT, include_str!("traffic.js")),
];

pub fn router() -> Router<Admin> {
    FILES.into_iter().fold(Router::new(), |router, (path, media_type, text)| {
        router.route(path, get(([(header::CONTENT_TYPE, media_type)], text)))
    })
}
