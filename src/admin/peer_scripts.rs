//! Scripts within a fleet: a proxy asks the others for a text that it lacks, and to kill a script of theirs.
//!
//! These routes are for proxies only. They concern the proxy that is asked, so none goes to the leader.

use std::time::Duration;

use axum::extract::State;
use axum::http::{Method, Request, StatusCode, header};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http_body_util::{BodyExt, Limited};

use super::extract::Path;
use super::forward::{API, forward};
use super::state::Admin;
use crate::hub::{Kill, Question, Sha};

/// A client waits meanwhile.
const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TEXT: usize = 32 << 20;
const CONCURRENCY: usize = 16;

pub fn router() -> Router<Admin> {
    Router::new()
        .route(&format!("{API}/fleet/scripts/{{sha}}"), get(text))
        .route(&format!("{API}/fleet/kill/{{is_function}}"), post(kill))
}

async fn text(State(admin): State<Admin>, Path(sha): Path<String>) -> Result<Bytes, StatusCode> {
    Sha::from_hex(sha.as_bytes()).and_then(|sha| admin.hub.scripts.body(sha)).ok_or(StatusCode::NOT_FOUND)
}

async fn kill(State(admin): State<Admin>, Path(is_function): Path<bool>) -> Json<Option<Kill>> {
    Json(admin.hub.script_runs.kill(is_function))
}

/// Sends the workers' questions to the other proxies, for as long as this one runs.
pub async fn ask_for_workers(admin: Admin) {
    let admin = &admin;
    let questions =
        futures_util::stream::unfold((), |()| async { Some((admin.hub.script_questions.next().await?, ())) });
    questions
        .for_each_concurrent(CONCURRENCY, |(question, answer)| async move {
            let _ = answer.send(tokio::time::timeout(TIMEOUT, ask_all(admin, question)).await.ok().flatten());
        })
        .await;
}

/// Ends with the first proxy that has the text or the script.
async fn ask_all(admin: &Admin, question: Question) -> Option<Kill> {
    let peers = admin.control.proxies().into_iter().filter(|peer| peer.id != admin.hub.proxy_id);
    let mut answers: FuturesUnordered<_> = peers.map(|peer| ask(admin, peer.admin, question)).collect();
    while let Some(answer) = answers.next().await {
        match (question, answer) {
            (Question::Text(sha), Some(text)) if Sha::of(&text) == sha => {
                admin.hub.scripts.remember(sha, &text);
                break;
            }
            (Question::Kill { .. }, Some(json)) if let Ok(Some(kill)) = serde_json::from_slice(&json) => {
                return Some(kill);
            }
            _ => {}
        }
    }
    None
}

async fn ask(admin: &Admin, peer: String, question: Question) -> Option<Bytes> {
    let (method, path) = match question {
        Question::Text(sha) => (Method::GET, format!("{API}/fleet/scripts/{sha}")),
        Question::Kill { is_function } => (Method::POST, format!("{API}/fleet/kill/{is_function}")),
    };
    let mut request =
        Request::builder().method(method).uri(path).header(header::CONTENT_TYPE, "application/json");
    if let Some(token) = &admin.hub.settings().config.admin.token {
        request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.expose()));
    }
    let (parts, ()) = request.body(()).ok()?.into_parts();
    let answer = forward(admin, &peer.parse().ok()?, &parts, Bytes::new()).await.ok()?;
    let body = Some(answer).filter(|answer| answer.status().is_success())?.into_body();
    Some(Limited::new(body, MAX_TEXT).collect().await.ok()?.to_bytes())
}
