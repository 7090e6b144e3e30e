//! The requests of a whole fleet as they come. Each proxy filters its own, and the one that was asked
//! passes the others' on.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admin::extract::Query;
use crate::admin::failure::Failure;
use crate::admin::forward::{forward, was_forwarded};
use crate::admin::state::{Admin, Phase};
use crate::control::api::ProxyInfo;
use crate::hash::Glob;
use crate::hub::{Filter, Monitor, MonitorEntry};
use crate::net::http::LineReader;

const MAX_BACKLOG_BYTES: usize = 16 << 20;
/// Control shares the thread. So the stream yields after this many requests, and cuts long arguments short.
const ENTRIES_AT_ONCE: usize = 256;
const MAX_ARGS_BYTES: usize = 64 << 10;
/// An empty line after this much silence shows each side that the other is still there.
const HEARTBEAT: Duration = Duration::from_secs(2);
/// How often it looks for proxies that have joined, and tries again those that it has lost.
const MEMBERS_POLL: Duration = Duration::from_secs(1);

pub fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new().routes(routes!(monitor))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Wanted {
    /// Only requests with a key that matches this glob.
    key: Option<String>,
    /// Only this user's.
    user: Option<String>,
    /// Only this command, such as `SET` or `XGROUP CREATE`.
    command: Option<String>,
}

/// One line of the stream.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum MonitorLine {
    /// All of this proxy's requests are seen from now on.
    Watching { proxy: String },
    /// This proxy's requests are not seen until it is `watching` again.
    Lost { proxy: String, reason: String },
    Request {
        proxy: String,
        /// Seconds since 1970, by that proxy's clock.
        time: f64,
        db: u32,
        /// The client's address.
        client: String,
        user: String,
        /// From `CLIENT SETNAME`.
        name: String,
        /// Whether a script of the client has called it.
        script: bool,
        /// Escaped as in `MONITOR`, and cut short after 64 KiB.
        args: Vec<String>,
    },
}

/// The requests of every proxy, one JSON object a line, until the caller leaves. Empty lines mean nothing.
#[utoipa::path(get, path = "/monitor", tag = "observe", params(Wanted),
    responses((status = OK, body = MonitorLine, content_type = "application/x-ndjson")))]
async fn monitor(
    State(admin): State<Admin>,
    Query(wanted): Query<Wanted>,
    parts: Parts,
) -> Result<Response, Failure> {
    let command = wanted.command.map(|name| known_command(&admin, &name)).transpose()?;
    let filter = Filter { key: wanted.key.map(Glob::new), user: wanted.user, command };
    let arrived = Arc::new(Notify::new());
    let wake = arrived.clone();
    let monitor = admin.hub.monitors.open(filter, MAX_BACKLOG_BYTES, move || wake.notify_one());

    let (output, lines) = mpsc::channel(4);
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        let (proxy, mut phase) = (admin.hub.proxy_id.clone(), admin.phase.subscribe());
        send(&output, &[MonitorLine::Watching { proxy: proxy.clone() }]).await;
        let reason = tokio::select! {
            () = relay_own(&proxy, monitor, &arrived, &output) => "its requests were read too slowly",
            () = relay_others(&admin, &parts, &output), if !was_forwarded(&parts) => return,
            _ = phase.wait_for(|&phase| phase == Phase::Draining) => "it is stopping",
        };
        send(&output, &[MonitorLine::Lost { proxy, reason: reason.to_owned() }]).await;
    }));
    let body = futures_util::stream::unfold((lines, task), async |(mut lines, task)| {
        let next = timeout(HEARTBEAT, lines.recv()).await.unwrap_or(Some(Bytes::from_static(b"\n")))?;
        Some((Ok::<_, Infallible>(next), (lines, task)))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(body)).into_response())
}

/// The name as the table has it.
fn known_command(admin: &Admin, text: &str) -> Result<String, Failure> {
    let words: Vec<_> = text.split([' ', '|']).filter(|word| !word.is_empty()).collect();
    let name = words.join("|").to_ascii_lowercase();
    let is_learned = || admin.hub.view().is_some_and(|view| view.facts.commands.has(&name));
    if crate::command::is_known(&name) || is_learned() {
        Ok(name)
    } else {
        Err(Failure::malformed(format!("there is no command {text:?}")))
    }
}

/// Waits while the caller reads slowly. If it has left, the task is about to be stopped.
async fn send(output: &mpsc::Sender<Bytes>, lines: &[MonitorLine]) {
    let text: String =
        lines.iter().filter_map(|line| Some(serde_json::to_string(line).ok()? + "\n")).collect();
    let _ = output.send(text.into()).await;
}

/// Ends when the monitor has fallen too far behind.
async fn relay_own(proxy: &str, monitor: Monitor, arrived: &Notify, output: &mpsc::Sender<Bytes>) {
    while let Some(entries) = monitor.take(ENTRIES_AT_ONCE) {
        if entries.is_empty() {
            arrived.notified().await;
        } else {
            send(output, &entries.into_iter().map(|own| describe(proxy, &own)).collect::<Vec<_>>()).await;
            tokio::task::yield_now().await;
        }
    }
}

fn describe(proxy: &str, entry: &MonitorEntry) -> MonitorLine {
    let (sender, mut args) = (entry.sender.clone(), Vec::new());
    entry.words(MAX_ARGS_BYTES, |word| args.push(word.to_owned()));
    MonitorLine::Request {
        proxy: proxy.to_owned(),
        time: entry.time.as_micros() as f64 / 1e6,
        db: entry.db,
        client: sender.address,
        user: sender.user,
        name: sender.name,
        script: entry.is_script_call,
        args,
    }
}

async fn relay_others(admin: &Admin, parts: &Parts, output: &mpsc::Sender<Bytes>) {
    let mut relays = HashMap::new();
    loop {
        for proxy in admin.control.proxies().into_iter().filter(|proxy| proxy.id != admin.hub.proxy_id) {
            relays.entry(proxy.id.clone()).or_insert_with(|| {
                let relay = relay_other(admin.clone(), proxy, parts.clone(), output.clone());
                AbortOnDropHandle::new(tokio::spawn(relay))
            });
        }
        sleep(MEMBERS_POLL).await;
        relays.retain(|_, relay| !relay.is_finished());
    }
}

/// Ends once the proxy has left the fleet.
async fn relay_other(admin: Admin, proxy: ProxyInfo, parts: Parts, output: mpsc::Sender<Bytes>) {
    let mut is_reported = false;
    while admin.control.proxies().iter().any(|listed| listed.id == proxy.id) {
        let relay = async {
            let address = proxy.admin.parse().map_err(|error| anyhow::anyhow!("{error}"))?;
            let answer = timeout(2 * HEARTBEAT, forward(&admin, &address, &parts, Bytes::new())).await??;
            if !answer.status().is_success() {
                bail!("it answered {}; is it an older keyway, or has it another token?", answer.status());
            }
            let mut reader = LineReader::new(answer.into_body());
            let first = reader.next().await?.unwrap_or_default();
            // After a restart another process has the address, and is listed by itself.
            if memchr::memmem::find(&first, proxy.id.as_bytes()).is_none() {
                bail!("another proxy answers there");
            }
            is_reported = false;
            let _ = output.send(first).await;
            while let Some(lines) = reader.next().await? {
                let _ = output.send(lines).await;
            }
            // That proxy ended the stream itself, with a `lost` line that says why.
            is_reported = true;
            Ok(())
        };
        if let Err(error) = relay.await
            && !std::mem::replace(&mut is_reported, true)
        {
            let reason = format!("no stream from {}: {error:#}", proxy.admin);
            send(&output, &[MonitorLine::Lost { proxy: proxy.id.clone(), reason }]).await;
        }
        sleep(MEMBERS_POLL).await;
    }
}
