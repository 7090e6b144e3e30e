//! What backups and restores have in common: each is an operation that waits its turn, runs on the
//! bulk thread, and ends with its agent or its leader.

use std::sync::Arc;

use serde_json::Value;
use tokio::runtime::Handle;

use super::agent::{Agent, Agents};
use crate::control::bulk;
use crate::control::copy::fault::Fault;
use crate::control::copy::masters::Masters;
use crate::control::error::ControlError;
use crate::control::fleet::Settler;
use crate::control::health::Health;
use crate::control::nodes::NodeDialer;
use crate::control::state::{Operations, Roster, State, tasks};
use crate::hub::Hub;
use crate::store::{Operation, OperationId, Progress, Record};

#[derive(Clone)]
pub struct Backups {
    pub hub: Arc<Hub>,
    pub state: Arc<State>,
    pub operations: Operations,
    pub roster: Roster,
    pub health: Health,
    pub dialer: NodeDialer,
    pub settler: Arc<Settler>,
    pub agents: Agents,
}

pub(super) struct Job {
    pub id: OperationId,
    pub backups: Backups,
    pub agent: Agent,
    /// Control's thread, on which every commit must run.
    control: Handle,
}

impl Backups {
    pub(super) async fn start<W>(
        self,
        kind: &'static str,
        summary: &str,
        work: impl FnOnce(Job) -> W + Send + 'static,
    ) -> Result<Operation, ControlError>
    where
        W: Future<Output = Result<Value, Fault>> + Send + 'static,
    {
        let Backups { hub, state, operations, .. } = self.clone();
        let run = move |id| {
            let agent = self.agents.expect(id);
            let work = work(Job { id, backups: self, agent: agent.clone(), control: Handle::current() });
            async move {
                let result = bulk::run(async move { agent.while_connected(work).await }).await;
                match &result {
                    Ok(_) => hub.events.info(kind, None, format!("operation {id} is done")),
                    Err(fault) => hub.events.warn(kind, None, format!("operation {id} failed: {fault}")),
                }
                Ok(result?)
            }
        };
        tasks::start(&state, &operations, kind, summary, run).await
    }

    pub(super) fn masters(&self) -> Masters {
        Masters::new(&self.hub, &self.dialer, self.state.record().topology.clone())
    }
}

impl Job {
    /// Waits until no keys move, and no earlier backup or restore runs. No move begins from then on.
    pub async fn wait_for_turn(&self) -> Result<(), Fault> {
        let mut records = self.backups.state.records();
        loop {
            let record = records.borrow_and_update().clone();
            let switch = record.switch.as_ref().map(|switch| switch.operation);
            let earlier = record
                .running()
                .find(|other| Some(other.id) == switch || (other.id < self.id && other.uses_files()));
            let moving = record.migration.as_ref().map(|migration| {
                let running = record.running().find(|operation| operation.id == migration.operation);
                // It ends only when the operator has acted.
                let lingers = || Fault::Fatal(migration.why_it_lingers());
                running.ok_or_else(lingers)
            });
            let Some(other) = moving.transpose()?.or(earlier) else { return Ok(()) };
            self.phase(&format!("waiting for operation {} ({})", other.id, other.summary));
            // The sender lives as long as the state, so this cannot fail.
            let _ = records.changed().await;
        }
    }

    pub fn phase(&self, phase: &str) {
        self.backups.operations.report_phase(self.id, phase);
    }

    pub fn report(&self, update: impl FnOnce(&mut Progress)) {
        self.backups.operations.report(self.id, update);
    }

    /// Changes the record, unless the operation has ended.
    pub async fn commit(
        &self,
        change: impl FnOnce(&mut Record) -> Result<(), ControlError> + Send + 'static,
    ) -> Result<(), Fault> {
        let (state, id) = (self.backups.state.clone(), self.id);
        let change = move |record: &mut Record| match record.operation(id).filter(|own| own.is_running()) {
            Some(_) => change(record),
            None => Err(ControlError::Conflict(format!("operation {id} has ended"))),
        };
        self.on_control(async move { state.commit(change).await }).await
    }

    /// See [`Settler::settle`].
    pub async fn settle(&self) -> Result<(), Fault> {
        let settler = self.backups.settler.clone();
        self.on_control(async move { settler.settle().await }).await
    }

    async fn on_control(
        &self,
        work: impl Future<Output = Result<(), ControlError>> + Send + 'static,
    ) -> Result<(), Fault> {
        let stopping = |_| Fault::Fatal("this proxy is stopping".to_owned());
        Ok(self.control.spawn(work).await.map_err(stopping)??)
    }
}
