//! The dashboard's files, served as they are written. They hold no data, so they need no token.

use axum::Router;
use axum::http::header;
use axum::routing::get;

use super::state::Admin;

/// The path, the media type and the text of each script.
macro_rules! scripts {
    ($($name:ident),*) => {
        [$((
            concat!("/dashboard/", stringify!($name), ".js"),
            "text/javascript; charset=utf-8",
            include_str!(concat!(stringify!($name), ".js")),
        )),*]
    };
}

pub fn router() -> Router<Admin> {
    let page = [
        ("/", "text/html; charset=utf-8", include_str!("index.html")),
        ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("style.css")),
        ("/dashboard/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ];
    let scripts = scripts![
        actions, activity, api, colours, dialog, dom, fields, format, lookup, main, metrics, operations,
        placement, plan, shards, slots, totals, traffic, verdict
    ];
    page.into_iter().chain(scripts).fold(Router::new(), |router, (path, media_type, text)| {
        router.route(path, get(([(header::CONTENT_TYPE, media_type)], text)))
    })
}
