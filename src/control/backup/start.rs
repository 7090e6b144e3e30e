//! Turns a request for a backup or a restore into its operation, or into a plan.

use super::job::Backups;
use super::request::{BackupAnswer, BackupRequest, RestoreRequest};
use super::{restore, take};
use crate::control::bulk;
use crate::control::error::ControlError;
use crate::store::Operation;

impl Backups {
    pub async fn back_up(self, request: BackupRequest) -> Result<BackupAnswer, ControlError> {
        if request.dry_run {
            let plan = bulk::run(async move { take::plan(&self, &request).await }).await?;
            return Ok(BackupAnswer::Planned(plan));
        }
        let work = |job| async move { take::run(&job, &request).await };
        self.start(Operation::BACKUP, "back up every shard", work).await.map(BackupAnswer::Started)
    }

    pub async fn restore(self, request: RestoreRequest) -> Result<Operation, ControlError> {
        let summary = match request {
            RestoreRequest { dry_run: true, .. } => "check a restore",
            RestoreRequest { replace: true, .. } => "restore keys, and replace those that exist",
            _ => "restore keys",
        };
        let work = |job| async move { restore::run(&job, &request).await };
        self.start(Operation::RESTORE, summary, work).await
    }
}
