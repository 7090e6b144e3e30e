//! Handles each request that changes something: forwards it to the leader, or else runs it to its end even if
//! the caller hangs up, and records it as an event.

use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::failure::{ErrorBody, Failure, NO_SUCH_ROUTE};
use super::forward::{API, caller, forward, was_forwarded};
use super::guard::read_body;
use super::state::{Admin, Phase};
use super::wording::purpose;
use crate::control::Leader;
use crate::net::http::HttpError;
use crate::topology::Address;

/// How long a change waits for an election to end.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(3);
const ELECTION_POLL: Duration = Duration::from_millis(50);
/// The leader checks the nodes before it answers, and some may be slow to time out.
const LEADER_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a former leader's answer is still waited for.
const LATE_ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// How much of a body or a reason an event quotes.
const QUOTED_CHARS: usize = 400;

pub async fn handle(State(admin): State<Admin>, request: Request, next: Next) -> Result<Response, Failure> {
    if request.method().is_safe() {
        return Ok(next.run(request).await);
    }
    let (parts, body) = request.into_parts();
    let body = read_body(body).await?;
    wait_for_predecessor(&admin).await?;
    if let Some(answer) = leave_to_leader(&admin, &parts, &body).await? {
        return Ok(answer);
    }
    // In a task of its own, so that a caller who hangs up cannot leave a change half made.
    let applied = tokio::spawn(apply(admin, parts, body, next)).await;
    applied.map_err(|_| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "the request failed; see the log"))
}

async fn wait_for_predecessor(admin: &Admin) -> Result<(), Failure> {
    let limit = admin.hub.settings().config.drain.saturating_add(ELECTION_TIMEOUT);
    match timeout(limit, admin.phase.subscribe().wait_for(|&phase| phase != Phase::TakingOver)).await {
        Ok(_) => Ok(()),
        Err(_) => Err(Failure::unavailable("nothing can change until the replaced process has exited")),
    }
}

/// The leader's answer, or `None` if this proxy must answer: it leads, or can say why nobody does.
async fn leave_to_leader(admin: &Admin, parts: &Parts, body: &Bytes) -> Result<Option<Response>, Failure> {
    let started = Instant::now();
    loop {
        let unreachable = match admin.control.leader() {
            Leader::Here => return Ok(None),
            Leader::At(leader) if !was_forwarded(parts) => {
                let unknown = |why| {
                    let advice = "the outcome is unknown, so look at `keyway operations` before trying again";
                    Failure::unavailable(format!("the leader at {leader} {why}; {advice}"))
                };
                let answer = tokio::select! {
                    answer = forward(admin, &leader, parts, body.clone()) => answer,
                    _ = timeout(LEADER_TIMEOUT, lost_lead(admin, &leader)) => return Err(unknown("did not answer")),
                };
                match answer {
                    Ok(answer) => return pass_back(answer.map(Body::new), &leader).await.map(Some),
                    Err(HttpError::Connect(error)) => Some(Failure::unavailable(format!(
                        "cannot reach the leader at {leader}: {error}; nothing was changed"
                    ))),
                    Err(HttpError::Exchange(_)) => return Err(unknown("hung up")),
                }
            }
            _ => None,
        };
        if started.elapsed() > ELECTION_TIMEOUT {
            return unreachable.map_or(Ok(None), Err);
        }
        sleep(ELECTION_POLL).await;
    }
}

/// This proxy has the route, so a leader that lacks it is of an older version.
async fn pass_back(mut answer: Response, leader: &Address) -> Result<Response, Failure> {
    answer.headers_mut().remove(header::CONNECTION);
    if answer.status() != StatusCode::NOT_FOUND {
        return Ok(answer);
    }
    let (head, body) = answer.into_parts();
    let body = read_body(body).await?;
    if serde_json::from_slice(&body).is_ok_and(|ErrorBody { error }| error.ends_with(NO_SUCH_ROUTE)) {
        let error = format!("the leader at {leader} is too old for this request; upgrade it first");
        return Err(Failure::new(StatusCode::CONFLICT, error));
    }
    Ok(Response::from_parts(head, body.into()))
}

/// Returns a little after `leader` has lost the lead, since its answer may be on the way.
async fn lost_lead(admin: &Admin, leader: &Address) {
    while matches!(&admin.control.leader(), Leader::At(now) if now == leader) {
        sleep(ELECTION_POLL).await;
    }
    sleep(LATE_ANSWER_TIMEOUT).await;
}

async fn apply(admin: Admin, parts: Parts, body: Bytes, next: Next) -> Response {
    let (method, caller) = (parts.method.clone(), caller(&parts));
    let path = without_secrets(parts.uri.path().strip_prefix(API).unwrap_or_default());
    let path: Vec<_> = path.iter().map(String::as_str).collect();
    let asked = |body| format!("{caller} asked to {}", quote(&purpose(method.as_str(), &path, body)));
    let request = format!("{method} {API}/{}", quote(&path.join("/")));
    let arguments: Value = serde_json::from_slice(&body).unwrap_or_default();
    let is_dry_run =
        arguments["dry_run"] == true || parts.uri.query().is_some_and(|query| query.contains("dry_run=true"));
    let response = next.run(Request::from_parts(parts, body.into())).await;
    if let Some(ErrorBody { error }) = response.extensions().get().filter(|_| !is_dry_run) {
        // The body is left out: one that was refused may have a password where an address belongs.
        let message = format!("{}, and was refused: {}", asked(&Value::Null), quote(error));
        admin.hub.events.request("refused", message, request);
    } else if response.extensions().get::<DryRun>().is_none() && response.status().is_success() {
        let has_arguments = arguments.as_object().is_some_and(|fields| !fields.is_empty());
        let request =
            if has_arguments { format!("{request} {}", quote(&arguments.to_string())) } else { request };
        admin.hub.events.request("admin", asked(&arguments), request);
    }
    response
}

/// Marks the answer to a request that asked for a plan and changed nothing.
#[derive(Clone, Copy)]
pub struct DryRun;

/// The segments of the path as its sender wrote them, less any address that has a login.
pub(super) fn without_secrets(path: &str) -> Vec<String> {
    let decode = |segment| percent_decode_str(segment).decode_utf8_lossy().into_owned();
    let segments = path.split('/').skip(1).map(decode);
    segments.map(|segment| if segment.contains('@') { "…".into() } else { segment }).collect()
}

fn quote(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
