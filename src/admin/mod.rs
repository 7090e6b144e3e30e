//! The HTTP side: probes and metrics, the API under `/api/v1`, and the dashboard.
//!
//! A request passes `server` (connections, TLS), `guard` (token, `Host`, `Content-Type`) and, if it
//! changes something, `changes` (the leader, the events), before it reaches one of the `routes`.

mod changes;
mod dashboard;
mod extract;
mod failure;
mod forward;
mod guard;
mod locks;
mod peer_scripts;
mod probes;
mod routes;
mod server;
mod state;
mod upgrade;
mod wording;

use std::io;
use std::net::TcpListener;

use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;

pub use failure::ErrorBody;
use failure::Failure;
pub use routes::HotKey;
pub use routes::MonitorLine;
pub use server::Server;
pub use state::{Admin, Phase};

/// The page may load and call nothing but this server, and no text may become markup or script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

/// Serves on the caller's runtime until the server is stopped.
pub fn serve(listener: TcpListener, admin: Admin) -> io::Result<Server> {
    let router = routes::router()
        .route_layer(from_fn_with_state(admin.clone(), changes::handle))
        .merge(peer_scripts::router())
        .merge(locks::router())
        .merge(probes::router())
        .merge(dashboard::router())
        .fallback(no_such_route)
        .method_not_allowed_fallback(no_such_method)
        .layer(from_fn_with_state(admin.clone(), guard::admit))
        .layer(map_response(harden))
        .with_state(admin.clone());
    tokio::spawn(peer_scripts::ask_for_workers(admin.clone()));
    Server::start(listener, admin.hub, router)
}

async fn no_such_route(uri: Uri) -> Failure {
    Failure::new(StatusCode::NOT_FOUND, format!("there is no {}; {}", uri.path(), failure::NO_SUCH_ROUTE))
}

async fn no_such_method(method: Method, uri: Uri) -> Failure {
    Failure::new(StatusCode::METHOD_NOT_ALLOWED, format!("{} does not take {method}", uri.path()))
}

async fn harden(mut response: Response) -> Response {
    response.headers_mut().extend([
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ]);
    response
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(request: &str) {
    let _ = (guard::is_loopback_name(request), extract::plain(request));
    if let [method, path, body] = request.splitn(3, ' ').collect::<Vec<_>>()[..] {
        let path = changes::without_secrets(path);
        let body = serde_json::from_str(body).unwrap_or_default();
        wording::purpose(method, &Vec::from_iter(path.iter().map(String::as_str)), &body);
    }
}
