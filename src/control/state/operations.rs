//! The operations of the record, with the progress that is not stored yet.
//!
//! One that can be resumed is begun and finished inside its owner's commits, with
//! [`Record::begin_operation`], and its owner resumes it from the record.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::records::Records;
use crate::control::error::ControlError;
use crate::store::{Operation, OperationId, Progress, Record};

/// Clones share their progress.
#[derive(Clone)]
pub struct Operations {
    records: Records,
    /// Of the running operations; it joins the record with each commit.
    progress: Arc<Mutex<HashMap<OperationId, Progress>>>,
}

impl Operations {
    pub fn new(records: Records) -> Operations {
        Operations { records, progress: Arc::default() }
    }

    /// Oldest first, with the latest progress.
    pub fn list(&self) -> Vec<Operation> {
        let record = self.records.latest();
        let mut operations = record.operations.clone();
        self.add_progress(&mut operations);
        if let Some(migration) = &record.migration
            && let Some(ended) =
                operations.iter_mut().find(|it| it.id == migration.operation && !it.is_running())
        {
            ended.progress.waiting_for = Some(migration.why_it_lingers());
        }
        operations
    }

    pub fn get(&self, id: OperationId) -> Result<Operation, ControlError> {
        self.list().into_iter().find(|operation| operation.id == id).ok_or_else(|| unknown(id))
    }

    /// Updates an operation's progress in memory. It is stored with the next commit.
    pub fn report(&self, id: OperationId, update: impl FnOnce(&mut Progress)) {
        if let Some(operation) =
            self.records.latest().operation(id).filter(|operation| operation.is_running())
        {
            update(self.progress.lock().entry(id).or_insert_with(|| operation.progress.clone()));
        }
    }

    pub fn report_phase(&self, id: OperationId, phase: &str) {
        self.report(id, |progress| phase.clone_into(&mut progress.phase));
    }

    /// Returns once the operation should stop: a cancel was asked for, or it has ended.
    pub async fn cancelled(&self, id: OperationId) {
        let stop =
            |record: &Arc<Record>| record.operation(id).is_none_or(|o| o.cancelling || !o.is_running());
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.records.subscribe().wait_for(stop).await;
    }

    /// Call when this proxy stops leading, since the next leader's progress comes with the record.
    pub fn forget_all(&self) {
        self.progress.lock().clear();
    }

    pub(super) fn forget(&self, id: OperationId) {
        self.progress.lock().remove(&id);
    }

    pub(super) fn add_progress(&self, operations: &mut [Operation]) {
        let progress = self.progress.lock();
        for operation in operations.iter_mut().filter(|operation| operation.is_running()) {
            if let Some(latest) = progress.get(&operation.id) {
                operation.progress = latest.clone();
            }
        }
    }
}

pub(super) fn unknown(id: OperationId) -> ControlError {
    ControlError::NotFound(format!("there is no operation {id}; only the latest are kept"))
}
