//! What happened and why, for `GET /events` and the log.

use std::collections::VecDeque;
use std::time::SystemTime;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const KEPT: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Event {
    /// RFC 3339, in UTC.
    pub time: String,
    /// A fixed word such as `failover`, `move` or `refused`.
    pub kind: String,
    pub shard: Option<String>,
    pub message: String,
    /// It was logged as a warning.
    #[serde(default)]
    pub warning: bool,
    /// The method, path and body of the admin request that it tells of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
}

/// The latest events of this process.
#[derive(Debug, Default)]
pub struct Events(Mutex<VecDeque<Event>>);

impl Events {
    pub fn info(&self, kind: &'static str, shard: Option<&str>, message: impl Into<String>) {
        let message = self.keep(kind, shard, message.into(), false, None);
        tracing::info!(kind, shard, "{message}");
    }

    pub fn warn(&self, kind: &'static str, shard: Option<&str>, message: impl Into<String>) {
        let message = self.keep(kind, shard, message.into(), true, None);
        tracing::warn!(kind, shard, "{message}");
    }

    /// Tells of an admin request in a sentence, and keeps the request itself for audits.
    pub fn request(&self, kind: &'static str, message: String, request: String) {
        let request = request.replace(char::is_control, " ");
        let message = self.keep(kind, None, message, false, Some(request.clone()));
        tracing::info!(kind, request, "{message}");
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Event> {
        self.0.lock().iter().cloned().collect()
    }

    /// Starts from the events of the process that this one replaces.
    pub fn restore(&self, earlier: Vec<Event>) {
        let mut events = self.0.lock();
        for event in earlier.into_iter().rev().take(KEPT - events.len()) {
            events.push_front(event);
        }
    }

    fn keep(
        &self,
        kind: &str,
        shard: Option<&str>,
        message: String,
        warning: bool,
        request: Option<String>,
    ) -> String {
        // Messages quote keys and nodes' errors, which must not forge a line of the log.
        let message = message.replace(char::is_control, " ");
        let mut events = self.0.lock();
        if events.len() == KEPT {
            // Clients can cause refusals at will, so those go first and a failover stays listed.
            let oldest = events.iter().position(|event| event.kind == "refused").unwrap_or(0);
            events.remove(oldest);
        }
        events.push_back(Event {
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            kind: kind.to_owned(),
            shard: shard.map(str::to_owned),
            message: message.clone(),
            warning,
            request,
        });
        message
    }
}
