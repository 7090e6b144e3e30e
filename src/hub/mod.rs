//! Where the data path, control and admin meet, so that none imports another.
//!
//! Control publishes a [`View`] and waits for the workers to settle on it. Workers leave hints and
//! observations for control and admin to read.

mod copies;
mod cross_slot;
mod events;
mod hot_keys;
pub mod locks;
mod monitors;
mod node_settings;
mod script_calls;
mod script_questions;
mod script_runs;
mod scripts;
mod slow_log;
mod view;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::Waker;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

pub use copies::{Copies, CopyFailure, CopyOrder, LARGE_KEY};
pub use cross_slot::{Cost, CrossSlotLog, CrossSlotRequest, RequestKind};
pub use events::{Event, Events};
pub use hot_keys::{HotKey, HotKeys};
pub use monitors::{Delivery, Filter, Monitor, MonitorEntry, Monitors, Sender};
pub use node_settings::{MAX_NODE_SETTINGS, NodeSetting, NodeSettings, SettingsByName, is_depended_on};
pub use script_calls::Listening;
pub use script_questions::{Question, ScriptQuestions};
pub use script_runs::{Kill, RunningScript, ScriptRuns, ScriptUsage};
pub use scripts::{Scripts, Sha};
pub use slow_log::{Fingerprints, Judged, SlowLog, SlowRequest};
pub use view::{Endpoint, Gate, NodeFacts, ShardView, View, is_same_process};

use crate::command::Table;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::net::{Dialer, TlsClient, TlsServer};
use crate::topology::ShardId;
use locks::Locks;

/// The channel of the heartbeats sent through masters. Subscribers never hear it.
pub const HEARTBEAT_CHANNEL: &str = "__keyway__:heartbeat";

/// A config with the files that it names loaded.
#[derive(Debug)]
pub struct Settings {
    pub config: Config,
    pub dialer: Dialer,
    pub client_tls: Option<Arc<rustls::ServerConfig>>,
    pub admin_tls: Option<Arc<rustls::ServerConfig>>,
}

impl Settings {
    pub fn load(config: Config, proxy_id: &str) -> anyhow::Result<Settings> {
        Ok(Settings {
            dialer: Dialer {
                proxy_id: proxy_id.to_owned(),
                credentials: config.backend.credentials.clone(),
                tls: config.backend.tls.as_ref().map(TlsClient::load).transpose()?,
            },
            client_tls: config.clients.tls.as_ref().map(TlsServer::load).transpose()?,
            admin_tls: config.admin.tls.as_ref().map(TlsServer::load).transpose()?,
            config,
        })
    }
}

/// Counts the changes that workers must pick up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial(u64);

pub struct Hub {
    /// Random for each process.
    pub proxy_id: String,
    pub metrics: Metrics,
    pub events: Events,
    pub scripts: Scripts,
    pub script_runs: ScriptRuns,
    pub script_questions: ScriptQuestions,
    pub node_settings: NodeSettings,
    pub cross_slot: CrossSlotLog,
    pub hot_keys: HotKeys,
    pub monitors: Arc<Monitors>,
    pub slow_log: SlowLog,
    pub locks: Arc<Locks>,
    pub copies: Copies,
    settings: ArcSwap<Settings>,
    view: ArcSwap<Option<Arc<View>>>,
    serial: AtomicU64,
    wakers: Mutex<Vec<Waker>>,
    /// For each worker, the serial that it has settled on.
    settled: watch::Sender<Vec<Serial>>,
    suspects: Mutex<BTreeSet<ShardId>>,
    suspicion: Notify,
    /// For each worker, the shards from which it awaits a script's reply.
    running_scripts: Mutex<Vec<Vec<ShardId>>>,
    /// Whether there is any, which spares the lock.
    has_running_scripts: AtomicBool,
}

impl Hub {
    pub fn new(config: Config) -> anyhow::Result<Arc<Hub>> {
        let proxy_id = format!("{:012x}", fastrand::u64(..1 << 48));
        Ok(Arc::new(Hub {
            settings: ArcSwap::from_pointee(Settings::load(config, &proxy_id)?),
            proxy_id,
            metrics: Metrics::new(Table::get().families())?,
            events: Events::default(),
            scripts: Scripts::default(),
            script_runs: ScriptRuns::default(),
            script_questions: ScriptQuestions::default(),
            node_settings: NodeSettings::default(),
            cross_slot: CrossSlotLog::default(),
            hot_keys: HotKeys::default(),
            monitors: Arc::default(),
            slow_log: SlowLog::default(),
            locks: Arc::default(),
            copies: Copies::default(),
            view: ArcSwap::default(),
            serial: AtomicU64::new(0),
            wakers: Mutex::default(),
            settled: watch::Sender::default(),
            suspects: Mutex::default(),
            suspicion: Notify::new(),
            running_scripts: Mutex::default(),
            has_running_scripts: AtomicBool::new(false),
        }))
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    /// Puts `config` in force, or changes nothing if a file that it names cannot be loaded.
    pub fn reconfigure(&self, config: Config) -> anyhow::Result<()> {
        self.settings.store(Arc::new(Settings::load(config, &self.proxy_id)?));
        self.announce();
        Ok(())
    }

    /// The latest view; `None` until control has started.
    pub fn view(&self) -> Option<Arc<View>> {
        Option::clone(&self.view.load())
    }

    /// Hands the workers a view. They may skip one that is replaced before they look.
    pub fn publish(&self, view: View) -> Serial {
        self.view.store(Arc::new(Some(Arc::new(view))));
        self.announce()
    }

    /// Waits until every worker has settled on `serial` or a later one. By then:
    ///
    /// - all route by that view, and have closed their links to masters that it does not name or
    ///   whose gate is [`Gate::Down`];
    /// - all that they had sent to a [`Gate::Held`] or [`Gate::Flipping`] shard is answered,
    ///   blocked commands that must wait are unblocked, and links that timed out are killed;
    /// - their subscriptions stand on every master that they can reach.
    pub async fn settled(&self, serial: Serial) {
        let mut workers = self.settled.subscribe();
        // The sender lives as long as `self`, so this cannot fail.
        let _ = workers.wait_for(|workers| workers.iter().all(|&own| own >= serial)).await;
    }

    /// Waits until a worker has had trouble with a shard, which is then worth probing at once.
    pub async fn suspects(&self) -> BTreeSet<ShardId> {
        self.suspicion.notified().await;
        std::mem::take(&mut self.suspects.lock())
    }

    /// Whether a script has been awaiting its reply from the shard's master for a tick or more.
    pub fn script_is_running(&self, shard: ShardId) -> bool {
        self.has_running_scripts.load(Ordering::Acquire)
            && self.running_scripts.lock().iter().any(|shards| shards.contains(&shard))
    }

    fn announce(&self) -> Serial {
        let serial = Serial(self.serial.fetch_add(1, Ordering::SeqCst) + 1);
        self.wakers.lock().iter().for_each(Waker::wake_by_ref);
        serial
    }
}

/// The workers' side.
impl Hub {
    /// Registers a worker and returns its number.
    pub fn register_worker(&self, waker: Waker) -> usize {
        let mut wakers = self.wakers.lock();
        self.locks.register_worker(waker.clone());
        wakers.push(waker);
        self.running_scripts.lock().push(Vec::new());
        self.settled.send_modify(|workers| workers.push(Serial::default()));
        wakers.len() - 1
    }

    /// Read this before the view and the settings, which are then at least as new.
    pub fn serial(&self) -> Serial {
        Serial(self.serial.load(Ordering::SeqCst))
    }

    pub fn settle(&self, worker: usize, serial: Serial) {
        self.settled.send_modify(|workers| workers[worker] = serial);
    }

    /// A worker that has stopped holds nobody up.
    pub fn deregister_worker(&self, worker: usize) {
        self.settle(worker, Serial(u64::MAX));
        self.locks.deregister_worker(worker);
    }

    pub fn suspect(&self, shard: ShardId) {
        self.suspects.lock().insert(shard);
        self.suspicion.notify_one();
    }

    pub fn report_scripts(&self, worker: usize, shards: Vec<ShardId>) {
        let mut running = self.running_scripts.lock();
        running[worker] = shards;
        self.has_running_scripts.store(running.iter().any(|shards| !shards.is_empty()), Ordering::Release);
    }
}
