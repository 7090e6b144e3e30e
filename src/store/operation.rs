//! Work that takes time, such as a move or an audit, as it is stored and as the admin API shows it.

use std::fmt;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

/// Counts up from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
pub struct OperationId(pub u64);

impl fmt::Display for OperationId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Operation {
    pub id: OperationId,
    /// A fixed word such as `move`, `switchover` or `audit`.
    pub kind: String,
    /// What was asked for, in a few words.
    pub summary: String,
    pub state: OperationState,
    pub error: Option<String>,
    #[schema(value_type = Option<Object>)]
    pub result: Option<Value>,
    /// RFC 3339, in UTC.
    pub started: String,
    pub finished: Option<String>,
    /// Whether it goes on after a restart or under a new leader.
    pub resumable: bool,
    /// A cancel was asked for.
    pub cancelling: bool,
    #[serde(flatten)]
    pub progress: Progress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum OperationState {
    Running,
    Done,
    Failed,
    Cancelled,
}

/// How far an operation has come. A total of 0 means that it is unknown or does not apply.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Progress {
    pub phase: String,
    pub keys_done: u64,
    /// An estimate.
    pub keys_total: u64,
    pub slots_done: u64,
    pub slots_total: u64,
    pub seconds_left: Option<u64>,
    /// Why it makes no progress. A move that has ended keeps this while it cannot remove its copies.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting_for: Option<String>,
}

/// How an operation ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// With its result; `Value::Null` for none.
    Done(Value),
    Failed(String),
    Cancelled,
}

impl Operation {
    pub const BACKUP: &str = "backup";
    pub const RESTORE: &str = "restore";

    pub(super) fn begin(id: OperationId, kind: &str, summary: String) -> Operation {
        Operation {
            id,
            kind: kind.to_owned(),
            summary,
            state: OperationState::Running,
            error: None,
            result: None,
            started: now(),
            finished: None,
            resumable: true,
            cancelling: false,
            progress: Progress::default(),
        }
    }

    pub fn is_running(&self) -> bool {
        self.state == OperationState::Running
    }

    /// Whether it is a backup or a restore, of which one runs at a time, and not beside a move.
    pub fn uses_files(&self) -> bool {
        [Self::BACKUP, Self::RESTORE].contains(&self.kind.as_str())
    }

    pub(super) fn finish(&mut self, outcome: Outcome) {
        (self.state, self.error, self.result) = match outcome {
            Outcome::Done(result) => (OperationState::Done, None, (!result.is_null()).then_some(result)),
            Outcome::Failed(error) => (OperationState::Failed, Some(error), None),
            Outcome::Cancelled => (OperationState::Cancelled, None, None),
        };
        self.finished = Some(now());
        (self.progress.seconds_left, self.progress.waiting_for) = (None, None);
    }
}

fn now() -> String {
    humantime::format_rfc3339_millis(SystemTime::now()).to_string()
}
