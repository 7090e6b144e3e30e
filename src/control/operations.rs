//! Following, cancelling and running operations.
//!
//! One that changes something is begun and finished inside its owner's commits, with
//! [`Record::begin_operation`], and its owner resumes it from the record. A survey changes nothing,
//! so it is a plain task that ends with its leader.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::api::ApiError;
use super::context::Context;
use super::roster::Leader;
use crate::store::{Operation, OperationId, Outcome, Progress, Record};

/// Each survey loads the nodes, and running operations are never dropped from the record.
const MAX_SURVEYS: usize = 8;
const RETRY: Duration = Duration::from_millis(500);

impl Context {
    /// Oldest first, with the latest progress.
    pub fn operations(&self) -> Vec<Operation> {
        let mut operations = self.record().operations.clone();
        self.add_progress(&mut operations);
        operations
    }

    pub fn operation(&self, id: OperationId) -> Result<Operation, ApiError> {
        self.operations().into_iter().find(|operation| operation.id == id).ok_or_else(|| unknown(id))
    }

    /// Updates an operation's progress in memory. It is stored with the next commit.
    pub fn report(&self, id: OperationId, update: impl FnOnce(&mut Progress)) {
        if let Some(operation) = self.record().operation(id).filter(|operation| operation.is_running()) {
            update(self.progress.lock().entry(id).or_insert_with(|| operation.progress.clone()));
        }
    }

    /// Asks the operation's owner to stop. One that has ended is answered as it is.
    pub async fn cancel(self: &Arc<Self>, id: OperationId) -> Result<Operation, ApiError> {
        self.commit(|record| {
            let operation = record.operation_mut(id).ok_or_else(|| unknown(id))?;
            operation.cancelling |= operation.is_running();
            Ok(())
        })
        .await?;
        self.operation(id)
    }

    /// Returns once the operation should stop: a cancel was asked for, or it has ended.
    pub async fn cancelled(&self, id: OperationId) {
        let stop =
            |record: &Arc<Record>| record.operation(id).is_none_or(|o| o.cancelling || !o.is_running());
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.records().wait_for(stop).await;
    }

    /// Runs `work` as an operation that changes nothing. A cancel drops it.
    pub async fn survey<W>(
        self: &Arc<Self>,
        kind: &'static str,
        summary: impl Into<String>,
        work: impl FnOnce(Arc<Context>, OperationId) -> W + Send + 'static,
    ) -> Result<Operation, ApiError>
    where
        W: Future<Output = Result<Value, ApiError>> + Send + 'static,
    {
        let (context, summary) = (self.clone(), summary.into());
        // In a task, so that a caller who leaves cannot part the stored operation from its work.
        let starting = tokio::spawn(async move {
            let id = context.commit(|record| begin_survey(record, kind, summary)).await?;
            let working = work(context.clone(), id);
            let operation = context.operation(id);
            tokio::spawn(async move {
                let outcome = tokio::select! {
                    () = context.cancelled(id) => Outcome::Cancelled,
                    result = working => result.map_or_else(|e| Outcome::Failed(e.to_string()), Outcome::Done),
                };
                context.finish_survey(id, outcome).await;
            });
            operation
        });
        starting.await.map_err(|_| ApiError::Unavailable("this proxy is stopping".to_owned()))?
    }

    async fn finish_survey(self: &Arc<Self>, id: OperationId, outcome: Outcome) {
        // Once this proxy has lost the lead, the next leader ends the operation.
        while self.leader() == Leader::Here {
            let finish = |record: &mut Record| {
                record.finish_operation(id, outcome.clone());
                Ok(())
            };
            if self.commit(finish).await.is_ok() {
                return;
            }
            tokio::time::sleep(RETRY).await;
        }
    }
}

/// Ends the surveys of an earlier leader.
pub(super) fn abandon_surveys(record: &mut Record) {
    let surveys: Vec<_> = record.running().filter(|o| !o.resumable).map(|operation| operation.id).collect();
    for id in surveys {
        let reason = "the proxy that ran it stopped or lost the lead; start it again";
        record.finish_operation(id, Outcome::Failed(reason.to_owned()));
    }
}

fn begin_survey(record: &mut Record, kind: &str, summary: String) -> Result<OperationId, ApiError> {
    if record.running().filter(|operation| !operation.resumable).count() >= MAX_SURVEYS {
        return Err(ApiError::Conflict(format!(
            "{MAX_SURVEYS} surveys are running; wait for one, or cancel it"
        )));
    }
    let id = record.begin_operation(kind, summary);
    record.operation_mut(id).ok_or_else(|| unknown(id))?.resumable = false;
    Ok(id)
}

fn unknown(id: OperationId) -> ApiError {
    ApiError::NotFound(format!("there is no operation {id}; only the latest are kept"))
}
