//! Which command a request is, which shard has its keys, and whether that shard takes it now.
//!
//! Shards are named by their position in the view.

mod cluster;
mod gates;
mod keys;
mod locks;

use std::sync::Arc;

use super::refusals::Refusals;
use super::rules::Reply;
use super::time::Timestamp;
use crate::command::{Found, Table};
use crate::config::Config;
use crate::hub::{Hub, Settings, View};
use crate::resp::Args;
use gates::ShardGate;
use locks::Locked;

pub struct Routing {
    hub: Arc<Hub>,
    table: &'static Table,
    view: Arc<View>,
    settings: Arc<Settings>,
    now: Timestamp,
    /// One for each shard of the view.
    gates: Vec<ShardGate>,
    /// Some subscription is in flight, so every request takes the full checks, where it can wait for that.
    is_diverted: bool,
    has_cluster: bool,
    locked: Locked,
    /// Keys to pass before the next is reported as possibly hot.
    until_sample: u32,
    /// For each family of commands, the requests since the last tick whose keys were apart, and together.
    recorded: Vec<[u8; 2]>,
    refusals: Refusals,
}

impl Routing {
    pub fn new(hub: &Arc<Hub>, view: Arc<View>) -> Routing {
        let mut routing = Routing {
            hub: hub.clone(),
            table: Table::get(),
            view: view.clone(),
            settings: hub.settings(),
            now: Timestamp::START,
            gates: Vec::new(),
            is_diverted: false,
            has_cluster: false,
            locked: Locked::default(),
            until_sample: 0,
            recorded: Vec::new(),
            refusals: Refusals::new(hub.clone()),
        };
        routing.adopt(view, hub.settings());
        routing
    }

    #[inline]
    pub fn set_time(&mut self, now: Timestamp) {
        self.now = now;
    }

    pub fn adopt(&mut self, view: Arc<View>, settings: Arc<Settings>) {
        self.settings = settings;
        self.gates = self.gates_under(&view);
        self.has_cluster = view.topology.cluster_shard().is_some();
        self.view = view;
        self.recount_locks();
    }

    pub fn tick(&mut self) {
        self.recorded.clear();
    }

    #[inline]
    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.settings.config
    }

    #[inline]
    pub fn shards(&self) -> usize {
        self.gates.len()
    }

    /// Whether a request that no one shard can serve runs as a program, and is not refused.
    #[inline]
    pub fn is_atomic(&self) -> bool {
        self.view.topology.cross_shard.is_atomic()
    }

    pub fn shard_name(&self, shard: usize) -> &str {
        &self.view.topology.shards[shard].name
    }

    #[inline(always)]
    pub fn command(&self, args: Args) -> Option<Found> {
        self.view.facts.commands.look_up(self.table, args)
    }

    /// Passes on an error that the operator should know of.
    pub fn refusal(&mut self, error: Reply) -> Reply {
        self.refusals.log(&error, self.now);
        error
    }
}
