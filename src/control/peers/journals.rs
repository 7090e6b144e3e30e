//! Keeps a master from being served until this proxy has read its journal, which shows what dead proxies have
//! left half done there.
//!
//! A node runs what is in a link's buffers even after its proxy has died. So those links are killed first.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::control::health::Publisher;
use crate::control::nodes::NodeDialer;
use crate::control::nodes::fence::{self, unless_forbidden};
use crate::control::state::{Roster, State};
use crate::hub::Hub;
use crate::hub::locks::{GROWTH_KEY, Scope};
use crate::journal::{self, Entry, JOURNAL_KEY};
use crate::net::{Connection, NodeError};
use crate::resp::{Protocol, Value};
use crate::topology::{Shard, ShardId};

/// The pause after a failed read doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How long the masters that answer get to be cleared of a lost peer's links. The others are closed until they are.
const KILL_TIMEOUT: Duration = Duration::from_millis(500);
const UNREAD: &str = "its journal has not been read yet";

#[derive(Clone)]
pub struct Journals {
    hub: Arc<Hub>,
    state: Arc<State>,
    roster: Roster,
    dialer: NodeDialer,
    publisher: Arc<Publisher>,
    work: watch::Sender<Work>,
}

#[derive(Default)]
struct Work {
    /// The other proxies whose links are spared. `None` while this proxy does not know them, and so reads no
    /// journal.
    peers: Option<BTreeSet<String>>,
    due: BTreeMap<ShardId, PendingRead>,
    /// Counts the requests for a read, so that a read which began before a request does not satisfy it.
    requests: u64,
}

#[derive(Clone, Default)]
struct PendingRead {
    request: u64,
    /// Proxies whose links are killed even if they are peers again.
    fenced: BTreeSet<String>,
    /// Why the shard is not served meanwhile, if it is not.
    closed_for: Option<String>,
}

impl Journals {
    pub fn new(
        hub: &Arc<Hub>,
        state: &Arc<State>,
        roster: &Roster,
        dialer: &NodeDialer,
        publisher: &Arc<Publisher>,
    ) -> Journals {
        Journals {
            hub: hub.clone(),
            state: state.clone(),
            roster: roster.clone(),
            dialer: dialer.clone(),
            publisher: publisher.clone(),
            work: watch::Sender::default(),
        }
    }

    pub fn set_peers(&self, peers: Option<BTreeSet<String>>) {
        self.work.send_if_modified(|work| std::mem::replace(&mut work.peers, peers) != work.peers);
    }

    /// Closes every shard until its master is cleared of `fenced`, and its journal is read.
    pub fn close_all(&self, fenced: &[String]) {
        self.request_reads(fenced);
        self.close_due();
    }

    /// As [`Journals::close_all`], but a master that answers soon is served throughout.
    pub async fn close_unless_read_soon(&self, fenced: &[String]) {
        self.request_reads(fenced);
        let _ = timeout(KILL_TIMEOUT, self.work.subscribe().wait_for(|work| work.due.is_empty())).await;
        self.close_due();
    }

    /// Has every journal read again, with no request waiting for that.
    pub fn read_again(&self) {
        self.request_reads(&[]);
    }

    /// Returns once each closed master has been tried.
    pub async fn first_round(&self) {
        let is_tried = |pending: &PendingRead| pending.closed_for.as_deref() != Some(UNREAD);
        let _ = self.work.subscribe().wait_for(|work| work.due.values().all(is_tried)).await;
    }

    fn request_reads(&self, fenced: &[String]) {
        self.edit(|work| {
            work.requests += 1;
            for shard in &self.state.record().topology.shards {
                let pending = work.due.entry(shard.id).or_default();
                pending.request = work.requests;
                pending.fenced.extend(fenced.iter().cloned());
            }
        });
    }

    fn close_due(&self) {
        self.edit(|work| work.due.values_mut().for_each(|it| _ = it.closed_for.get_or_insert(UNREAD.into())));
    }

    fn edit(&self, edit: impl FnOnce(&mut Work)) {
        self.work.send_modify(edit);
        let work = self.work.borrow();
        let closed = work.due.iter().filter_map(|(&id, pending)| Some((id, pending.closed_for.clone()?)));
        self.publisher.close_shards(closed.collect());
    }

    /// Runs on every proxy, for as long as it lives.
    pub async fn run(self) {
        let (mut records, mut readers) = (self.state.records(), HashMap::new());
        loop {
            let record = records.borrow_and_update().clone();
            // A master that is being replaced is left alone, and its successor gets a reader of its own.
            let settled =
                record.topology.shards.iter().filter(|it| !record.holds.shards.contains_key(&it.id));
            readers = settled
                .map(|shard| {
                    let spawn =
                        || AbortOnDropHandle::new(tokio::spawn(self.clone().follow_master(shard.clone())));
                    let master = (shard.id, shard.master_since);
                    (master, readers.remove(&master).unwrap_or_else(spawn))
                })
                .collect();
            if self.work.borrow().due.keys().any(|&id| record.topology.shard(id).is_none()) {
                self.edit(|work| work.due.retain(|&id, _| record.topology.shard(id).is_some()));
            }
            // The sender lives as long as `self`, so this cannot fail.
            let _ = records.changed().await;
        }
    }

    async fn follow_master(self, shard: Shard) {
        let (id, mut work, mut pause) = (shard.id, self.work.subscribe(), FIRST_PAUSE);
        // A promoted replica may bring back records that its master had deleted.
        self.edit(|work| _ = work.due.entry(id).or_default());
        loop {
            let is_due = work.wait_for(|work| work.peers.is_some() && work.due.contains_key(&id));
            let Ok(pending) = is_due.await.map(|work| work.due[&id].clone()) else { return };
            match self.kill_and_read(&shard, &pending.fenced).await {
                Ok(()) => {
                    self.edit(|work| {
                        work.due.retain(|&own, due| (own, due.request) != (id, pending.request))
                    });
                    pause = FIRST_PAUSE;
                }
                Err(error) => {
                    let reason = format!("its master {} cannot be used: {error}", shard.master);
                    if pending.closed_for.is_some_and(|old| old != reason) {
                        self.edit(|work| {
                            _ = work.due.entry(id).and_modify(|it| it.closed_for = Some(reason))
                        });
                    }
                    tokio::time::sleep(pause).await;
                    pause = LONGEST_PAUSE.min(2 * pause);
                }
            }
        }
    }

    async fn kill_and_read(&self, shard: &Shard, fenced: &BTreeSet<String>) -> Result<(), NodeError> {
        let (mut link, handshake) = self.dialer.connect(&shard.master, "journal", Protocol::Resp2).await?;
        if handshake.run_id().is_some() {
            handshake.expect_process(shard.master_run_id.as_deref())?;
        }
        if handshake.is_replica() {
            return Err(NodeError::refused("as a replica"));
        }
        let topology = &self.state.stored_record().topology;
        let is_atomic = topology.cross_shard.is_atomic();
        if is_atomic {
            if self.roster.in_fleet() && handshake.fence(&topology.id) < Some(topology.epoch) {
                unless_forbidden(fence::raise(&mut link, topology).await)?;
            }
            self.kill_links(&mut link, fenced).await?;
        }
        let fields = self.read(&mut link).await?;
        for (program, entries) in journal::read(fields.items()) {
            if !self.hub.locks.is_looked_after(program) {
                self.hub.locks.adopt(program, scope(&entries));
            }
        }
        Ok(())
    }

    /// Kills the links on which `fenced`, and any proxy that is no peer, send their clients' requests.
    async fn kill_links(&self, link: &mut Connection, fenced: &BTreeSet<String>) -> Result<(), NodeError> {
        let mut links = unless_forbidden(fence::proxy_links(link).await)?;
        let Some(peers) = self.work.borrow().peers.clone() else {
            return Err(NodeError::Io(std::io::Error::other("this proxy has lost its place in the fleet")));
        };
        let is_spared =
            |id: &String| (*id == self.hub.proxy_id || peers.contains(id)) && !fenced.contains(id);
        links.retain(|own| own.belongs_to_a_worker() && !is_spared(&own.proxy));
        for own in links {
            unless_forbidden(own.kill(link).await)?;
        }
        Ok(())
    }

    async fn read(&self, link: &mut Connection) -> Result<Value, NodeError> {
        /// Errors of a node on which no journal can have been written.
        const NEVER: [&str; 5] = ["ERR", "NOPERM", "WRONGTYPE", "MOVED", "CLUSTERDOWN"];
        let backend = &self.hub.settings().config.backend;
        link.set_timeout(backend.timeout);
        let reading = async {
            if backend.db != 0 {
                link.call(&["SELECT", &backend.db.to_string()]).await?;
            }
            link.call(&["HGETALL", JOURNAL_KEY]).await
        };
        match reading.await {
            Err(NodeError::Refused(reply)) if NEVER.iter().any(|word| reply.starts_with(word)) => {
                Ok(Value::Null)
            }
            fields => fields,
        }
    }
}

/// The keys that a request's records on one shard must keep locked.
fn scope(entries: &[Entry]) -> Scope {
    let records = || entries.iter().map(|entry| &entry.record);
    if records().any(|record| record.locks_everything) {
        return Scope::Everything;
    }
    let growth = records().any(|record| record.grows).then_some((0, Bytes::from_static(GROWTH_KEY)));
    Scope::Keys(records().flat_map(|record| record.keys.iter().cloned()).chain(growth).collect())
}
