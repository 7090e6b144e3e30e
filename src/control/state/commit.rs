//! Changes the record: one commit at a time, stored before it takes effect, and only on the leader.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::watch;

use super::operations::{Operations, unknown};
use super::records::Records;
use super::roster::{Leader, Roster};
use crate::control::error::ControlError;
use crate::hub::Hub;
use crate::store::{Operation, OperationId, OperationState, Record, Store, StoreError};

const STORE_AGAIN: Duration = Duration::from_millis(250);

pub struct State {
    hub: Arc<Hub>,
    store: Arc<dyn Store>,
    records: Records,
    roster: Roster,
    operations: Operations,
    on_new_record: Box<dyn Fn() + Send + Sync>,
    /// What the store holds, while the record in force is ahead of it.
    stored: watch::Sender<Option<Arc<Record>>>,
    may_commit: AtomicBool,
    committing: Arc<tokio::sync::Mutex<()>>,
}

impl State {
    /// `on_new_record` runs as each record takes effect, before its commit returns.
    /// Nothing can be committed until this proxy leads.
    pub fn new(
        hub: Arc<Hub>,
        store: Arc<dyn Store>,
        records: Records,
        roster: Roster,
        operations: Operations,
        on_new_record: impl Fn() + Send + Sync + 'static,
    ) -> State {
        State {
            hub,
            store,
            records,
            roster,
            operations,
            on_new_record: Box::new(on_new_record),
            stored: watch::Sender::default(),
            may_commit: AtomicBool::new(false),
            committing: Arc::default(),
        }
    }

    pub fn record(&self) -> Arc<Record> {
        self.records.latest()
    }

    /// Wakes for each new record, whichever proxy committed it.
    pub fn records(&self) -> watch::Receiver<Arc<Record>> {
        self.records.subscribe()
    }

    /// Applies `change` to the latest record, persists the result, then publishes it.
    ///
    /// The version, the epoch, `moved_at` and `master_since` are set here. Nothing is written if
    /// `change` fails or changes nothing. Commits run one at a time, and one that has begun to write
    /// completes even if this future is dropped. After [`ControlError::Unavailable`] the change may
    /// still turn up in a later record, so read the record again before a retry.
    ///
    /// A change that [only reopens](Record::only_reopens) gates takes effect even if a state file
    /// cannot be written, and is stored when it can.
    pub async fn commit<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Record) -> Result<T, ControlError>,
    ) -> Result<T, ControlError> {
        let turn = self.committing.clone().lock_owned().await;
        if !self.may_commit.load(Ordering::Relaxed) {
            return Err(self.not_leading());
        }
        let previous = self.record();
        let mut next = Record::clone(&previous);
        self.operations.add_progress(&mut next.operations);
        let answer = change(&mut next)?;
        if next == *previous {
            return Ok(answer);
        }
        // Only a newer epoch fences a silent proxy that would go on counting the witness.
        if self.roster.in_fleet() && next.failover.dismisses_a_witness_of(&previous.failover) {
            next.topology.epoch = previous.topology.epoch.next();
        }
        next.succeed(&previous);
        // A flawed topology would misroute now and stop the next start.
        if next.topology.epoch != previous.topology.epoch {
            next.topology.check().map_err(ControlError::Conflict)?;
        }
        let state = self.clone();
        let saving = tokio::spawn(async move {
            let _turn = turn;
            state.save(&previous, next).await
        });
        saving.await.map_err(|_| self.not_leading())??;
        Ok(answer)
    }

    async fn save(&self, previous: &Arc<Record>, next: Record) -> Result<(), StoreError> {
        let saved = self.store.save(&next).await;
        let metrics = &self.hub.metrics.control;
        metrics.store_up.set((!matches!(saved, Err(StoreError::Unavailable(_)))).into());
        match saved {
            Ok(()) => self.stored.send_replace(None),
            Err(error) if self.store.holds_last_saved() && next.only_reopens(previous) => {
                self.hub.events.warn(
                    "state",
                    None,
                    format!("{error}. Clients are served, but nothing else can change"),
                );
                self.stored.send_replace(Some(self.stored_record()))
            }
            Err(error) => return Err(error),
        };
        for ended in next.operations.iter().filter(|operation| !operation.is_running()) {
            if previous.operation(ended.id).is_none_or(|operation| operation.is_running()) {
                self.operations.forget(ended.id);
                metrics.operations_failed.inc_by((ended.state == OperationState::Failed).into());
            }
        }
        self.adopt(next);
        Ok(())
    }

    /// The latest record that a restart would find. A fence beyond its epoch would refuse that start.
    pub fn stored_record(&self) -> Arc<Record> {
        self.stored.borrow().clone().unwrap_or_else(|| self.record())
    }

    /// Stores the record as it is, under a new version.
    pub async fn commit_unchanged(self: &Arc<Self>) -> Result<(), ControlError> {
        self.commit(|record| {
            record.version += 1;
            Ok(())
        })
        .await
    }

    /// Stores the record in force whenever it is ahead of the store.
    pub async fn keep_stored(self: &Arc<Self>) {
        let mut stored = self.stored.subscribe();
        while stored.wait_for(Option::is_some).await.is_ok() {
            tokio::time::sleep(STORE_AGAIN).await;
            // If this fails, the store is still behind and the loop goes round.
            let _ = self.commit_unchanged().await;
        }
    }

    /// Asks the operation's owner to stop. One that has ended is answered as it is.
    pub async fn cancel(self: &Arc<Self>, id: OperationId) -> Result<Operation, ControlError> {
        self.commit(|record| {
            let operation = record.operation_mut(id).ok_or_else(|| unknown(id))?;
            operation.cancelling |= operation.is_running();
            Ok(())
        })
        .await?;
        self.operations.get(id)
    }

    /// Reads the store again, and adopts what it holds.
    pub async fn reload(&self) -> Result<(), StoreError> {
        if let Some(record) = self.store.load().await? {
            self.adopt(record);
        }
        Ok(())
    }

    /// Puts a stored record in force, unless a later one is.
    pub fn adopt(&self, record: Record) {
        if record.version > self.record().version {
            self.records.replace(record);
            (self.on_new_record)();
        }
    }

    /// Lets commits pass or not. Returns once none is under way.
    pub async fn allow_commits(&self, allowed: bool) {
        let _turn = self.committing.lock().await;
        self.may_commit.store(allowed, Ordering::Relaxed);
        self.hub.metrics.control.leader.set(allowed.into());
    }

    /// Stops commits if the record, with none under way, is `ready` for that.
    pub async fn stop_commits_if(&self, ready: impl FnOnce(&Record) -> bool) -> bool {
        let _turn = self.committing.lock().await;
        let ready = ready(&self.record());
        self.may_commit.fetch_and(!ready, Ordering::Relaxed);
        ready
    }

    pub fn leader(&self) -> Leader {
        let fleet = self.roster.fleet();
        if let Some(reason) = &fleet.cut_off {
            return Leader::Nobody(format!("{reason}. Clients are served, but changes need etcd"));
        }
        if self.may_commit.load(Ordering::Relaxed) {
            return Leader::Here;
        }
        match fleet.peers.iter().find(|peer| Some(&peer.id) == fleet.leader.as_ref()) {
            Some(peer) => Leader::At(peer.admin.clone()),
            None => Leader::Nobody("no proxy leads at this moment; try again in a few seconds".to_owned()),
        }
    }

    fn not_leading(&self) -> ControlError {
        ControlError::Unavailable(match self.leader() {
            Leader::Nobody(reason) => reason,
            Leader::At(address) => format!("the proxy at {address} leads now; try again"),
            Leader::Here => "this proxy is stopping".to_owned(),
        })
    }
}
