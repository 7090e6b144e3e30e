//! What health, failover and migration share: the record, the way to change it, and links to nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::api::ApiError;
use super::fence::Sweeps;
use super::health::Health;
use super::roster::{Leader, Roster};
use super::start::Reclaimed;
use super::view::Publisher;
use crate::hub::Hub;
use crate::net::{Connection, Greeting, NodeError};
use crate::resp::Protocol;
use crate::store::{Operation, OperationId, OperationState, Progress, Record, Store, StoreError};
use crate::topology::Address;

/// How long a node gets for each step of a conversation, unless the caller knows better.
pub const NODE_TIMEOUT: Duration = Duration::from_secs(2);
const STORE_AGAIN: Duration = Duration::from_millis(250);

pub struct Context {
    pub hub: Arc<Hub>,
    pub health: Health,
    pub roster: Roster,
    pub(super) store: Arc<dyn Store>,
    pub(super) publisher: Publisher,
    pub(super) sweeps: Sweeps,
    /// Of the running operations; it joins the record with each commit.
    pub(super) progress: Mutex<HashMap<OperationId, Progress>>,
    /// What the start has overruled, for this proxy to store when it leads.
    pub(super) reclaimed: Mutex<Reclaimed>,
    record: watch::Sender<Arc<Record>>,
    /// What the store holds, while the record in force is ahead of it.
    stored: watch::Sender<Option<Arc<Record>>>,
    may_commit: AtomicBool,
    committing: Arc<tokio::sync::Mutex<()>>,
}

impl Context {
    /// Publishes the first view. Nothing can be committed until this proxy leads.
    pub(super) fn new(hub: Arc<Hub>, store: Arc<dyn Store>, record: Record, admin: Address) -> Arc<Context> {
        let context = Arc::new(Context {
            health: Health::default(),
            roster: Roster::new(hub.proxy_id.clone(), admin),
            hub,
            store,
            publisher: Publisher::default(),
            sweeps: Sweeps::default(),
            progress: Mutex::default(),
            record: watch::Sender::new(Arc::new(record)),
            reclaimed: Mutex::default(),
            stored: watch::Sender::default(),
            may_commit: AtomicBool::new(false),
            committing: Arc::default(),
        });
        context.publish();
        context
    }

    pub fn record(&self) -> Arc<Record> {
        self.record.borrow().clone()
    }

    /// Wakes for each new record, whichever proxy committed it.
    pub fn records(&self) -> watch::Receiver<Arc<Record>> {
        self.record.subscribe()
    }

    /// Applies `change` to the latest record, persists the result, then publishes it.
    ///
    /// The version, the epoch, `moved_at` and `master_since` are set here. Nothing is written if
    /// `change` fails or changes nothing. Commits run one at a time, and one that has begun to write
    /// completes even if this future is dropped. After [`ApiError::Unavailable`] the change may
    /// still turn up in a later record, so read the record again before a retry.
    ///
    /// A change that [only reopens](Record::only_reopens) gates takes effect even if a state file
    /// cannot be written, and is stored when it can.
    pub async fn commit<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Record) -> Result<T, ApiError>,
    ) -> Result<T, ApiError> {
        let turn = self.committing.clone().lock_owned().await;
        if !self.may_commit.load(Ordering::Relaxed) {
            return Err(self.not_leading());
        }
        let previous = self.record();
        let mut next = Record::clone(&previous);
        self.add_progress(&mut next.operations);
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
            next.topology.check().map_err(ApiError::Conflict)?;
        }
        let context = self.clone();
        let saving = tokio::spawn(async move {
            let _turn = turn;
            context.save(&previous, next).await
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
                self.progress.lock().remove(&ended.id);
                metrics.operations_failed.inc_by((ended.state == OperationState::Failed).into());
            }
        }
        self.adopt(next);
        Ok(())
    }

    /// The latest record that a restart would find. A fence beyond its epoch would refuse that start.
    pub(super) fn stored_record(&self) -> Arc<Record> {
        self.stored.borrow().clone().unwrap_or_else(|| self.record())
    }

    /// Stores the record in force whenever it is ahead of the store.
    pub(super) async fn keep_stored(self: &Arc<Self>) {
        let mut stored = self.stored.subscribe();
        while stored.wait_for(Option::is_some).await.is_ok() {
            tokio::time::sleep(STORE_AGAIN).await;
            // If this fails, the store is still behind and the loop goes round.
            let _ = self
                .commit(|record| {
                    record.version += 1;
                    Ok(())
                })
                .await;
        }
    }

    /// Puts a stored record in force, unless a later one is.
    pub(super) fn adopt(&self, record: Record) {
        if record.version > self.record().version {
            self.record.send_replace(Arc::new(record));
            self.publish();
        }
    }

    /// Hands the workers a new view, if the record or what is known of the nodes calls for one.
    pub(super) fn publish(&self) {
        let cut_off = self.roster.fleet.borrow().cut_off.is_some();
        self.publisher.publish(&self.hub, &self.record(), &self.health, cut_off);
    }

    /// Lets commits pass or not. Returns once none is under way.
    pub(super) async fn allow_commits(&self, allowed: bool) {
        let _turn = self.committing.lock().await;
        self.may_commit.store(allowed, Ordering::Relaxed);
        self.hub.metrics.control.leader.set(allowed.into());
    }

    /// Stops commits if the record, with none under way, is `ready` for that.
    pub(super) async fn stop_commits_if(&self, ready: impl FnOnce(&Record) -> bool) -> bool {
        let _turn = self.committing.lock().await;
        let ready = ready(&self.record());
        self.may_commit.fetch_and(!ready, Ordering::Relaxed);
        ready
    }

    pub fn leader(&self) -> Leader {
        let fleet = self.roster.fleet.borrow();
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

    fn not_leading(&self) -> ApiError {
        ApiError::Unavailable(match self.leader() {
            Leader::Nobody(reason) => reason,
            Leader::At(address) => format!("the proxy at {address} leads now; try again"),
            Leader::Here => "this proxy is stopping".to_owned(),
        })
    }

    /// Opens a link to a node, unless the node's fence says that this proxy is out of date.
    pub async fn connect(
        &self,
        address: &Address,
        purpose: &str,
        protocol: Protocol,
    ) -> Result<(Connection, Greeting), NodeError> {
        self.connect_within(address, purpose, protocol, NODE_TIMEOUT).await
    }

    /// As [`Context::connect`], with `timeout` for each step and each later reply.
    pub async fn connect_within(
        &self,
        address: &Address,
        purpose: &str,
        protocol: Protocol,
        timeout: Duration,
    ) -> Result<(Connection, Greeting), NodeError> {
        let dialer = &self.hub.settings().dialer;
        let (link, greeting) = match self.health.socket(address) {
            // A resolver that hangs must not hold up a failover.
            Some(socket) => {
                let mut link = Connection::connect(dialer, &address.host, &[socket], timeout).await?;
                let greeting = link.greet(dialer, purpose, protocol).await?;
                (link, greeting)
            }
            None => Connection::open(dialer, address, purpose, protocol, timeout).await?,
        };
        let topology = &self.record().topology;
        match greeting.fence(&topology.id).filter(|&fence| fence > topology.epoch) {
            Some(fence) => Err(NodeError::Refused(format!(
                "with the fence of epoch {fence}, and this proxy knows only epoch {}",
                topology.epoch
            ))),
            None => Ok((link, greeting)),
        }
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
