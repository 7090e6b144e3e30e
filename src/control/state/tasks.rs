//! Runs the operations that a new leader does not resume: audits, advice, backups and restores.
//!
//! Each is a plain task, so it ends when its proxy stops or loses the lead.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::commit::State;
use super::operations::{Operations, unknown};
use super::roster::Leader;
use crate::control::error::ControlError;
use crate::store::{Operation, OperationId, Outcome, Record};

/// Each of them loads the nodes, and running operations are never dropped from the record.
const MAX_RUNNING: usize = 8;
const RETRY: Duration = Duration::from_millis(500);

/// Runs `work` as an operation that cannot be resumed. A cancel drops it.
pub async fn start<W>(
    state: &Arc<State>,
    operations: &Operations,
    kind: &'static str,
    summary: impl Into<String>,
    work: impl FnOnce(OperationId) -> W + Send + 'static,
) -> Result<Operation, ControlError>
where
    W: Future<Output = Result<Value, ControlError>> + Send + 'static,
{
    let (state, operations, summary) = (state.clone(), operations.clone(), summary.into());
    // In a task, so that a caller who leaves cannot separate the stored operation from its work.
    let starting = tokio::spawn(async move {
        let id = state.commit(|record| begin(record, kind, summary)).await?;
        let working = work(id);
        let operation = operations.get(id);
        tokio::spawn(async move {
            let outcome = tokio::select! {
                () = operations.cancelled(id) => Outcome::Cancelled,
                result = working => result.map_or_else(|e| Outcome::Failed(e.to_string()), Outcome::Done),
            };
            finish(&state, id, outcome).await;
        });
        operation
    });
    starting.await.map_err(|_| ControlError::Unavailable("this proxy is stopping".to_owned()))?
}

async fn finish(state: &Arc<State>, id: OperationId, outcome: Outcome) {
    // Once this proxy has lost the lead, the next leader ends the operation.
    while state.leader() == Leader::Here {
        let finish = |record: &mut Record| {
            record.finish_operation(id, outcome.clone());
            Ok(())
        };
        if state.commit(finish).await.is_ok() {
            return;
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// Fails those that an earlier leader was running.
pub fn abandon(record: &mut Record) {
    let running: Vec<_> = record.running().filter(|o| !o.resumable).map(|operation| operation.id).collect();
    for id in running {
        let reason = "the proxy that ran it stopped or lost the lead; start it again";
        record.finish_operation(id, Outcome::Failed(reason.to_owned()));
    }
}

fn begin(record: &mut Record, kind: &str, summary: String) -> Result<OperationId, ControlError> {
    if record.running().filter(|operation| !operation.resumable).count() >= MAX_RUNNING {
        return Err(ControlError::Conflict(format!(
            "{MAX_RUNNING} audits, advice requests, backups or restores are running; wait for one, or cancel it"
        )));
    }
    let id = record.begin_operation(kind, summary);
    record.operation_mut(id).ok_or_else(|| unknown(id))?.resumable = false;
    Ok(id)
}
