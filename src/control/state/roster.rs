//! The live proxies, their leader, and their votes on each master's health. A lone proxy is a fleet of one.

use std::iter;

use tokio::sync::watch;

use crate::hub::SettingsByName;
use crate::store::{LATEST_FORMAT, LinkReport, Member, Record, Verdict, Vote};
use crate::topology::{Address, Epoch, Shard};

/// Where changes are made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Leader {
    Here,
    /// The leader's admin address.
    At(Address),
    /// Why there is none, as a message for the operator.
    Nobody(String),
}

/// What this proxy last heard of its fleet.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fleet {
    /// The other live proxies.
    pub peers: Vec<Member>,
    /// The leader's id.
    pub leader: Option<String>,
    /// This proxy stays out of the election, so that one which reaches more nodes may lead.
    pub abstains: bool,
    /// Why etcd is out of reach, in which case the rest may be stale.
    pub cut_off: Option<String>,
    /// The latest version of the record that came by the watch; `None` outside a fleet.
    /// Every proxy that joined before that version is among `peers`, or has left.
    pub watched: Option<u64>,
}

/// The live proxies' votes on one master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub live: usize,
    pub down: usize,
    pub busy: usize,
}

impl Tally {
    pub fn majority_says_down(self) -> bool {
        self.down * 2 > self.live
    }
}

/// Clones share one roster.
#[derive(Clone)]
pub struct Roster {
    own: watch::Sender<Member>,
    fleet: watch::Sender<Fleet>,
}

impl Roster {
    pub fn new(id: String, admin: Address) -> Roster {
        let own = Member {
            id,
            admin,
            settled: 0,
            epoch: Epoch::default(),
            votes: Vec::new(),
            node_settings: Default::default(),
            reads_format: Some(LATEST_FORMAT),
            links: LinkReport::default(),
        };
        Roster { own: watch::Sender::new(own), fleet: watch::Sender::default() }
    }

    pub fn in_fleet(&self) -> bool {
        self.fleet.borrow().watched.is_some()
    }

    /// Do not hold the result across an `await`.
    pub fn fleet(&self) -> watch::Ref<'_, Fleet> {
        self.fleet.borrow()
    }

    /// This proxy's entry in the fleet.
    pub fn own(&self) -> Member {
        self.own.borrow().clone()
    }

    pub fn own_changes(&self) -> watch::Receiver<Member> {
        self.own.subscribe()
    }

    pub fn is_cut_off(&self) -> bool {
        self.fleet.borrow().cut_off.is_some()
    }

    pub fn set_cut_off(&self, reason: Option<String>) {
        self.fleet.send_if_modified(|fleet| std::mem::replace(&mut fleet.cut_off, reason) != fleet.cut_off);
    }

    pub fn set_fleet(&self, fleet: Fleet) {
        self.fleet.send_if_modified(|old| std::mem::replace(old, fleet) != *old);
    }

    pub fn set_abstains(&self, abstains: bool) {
        self.fleet.send_modify(|fleet| fleet.abstains = abstains);
    }

    /// A proxy with a state file needs no election.
    pub fn lead_alone(&self) {
        self.fleet.send_modify(|fleet| fleet.leader = Some(self.own().id));
    }

    /// Notes that all of this proxy's workers have settled on `record`.
    pub fn acknowledge(&self, record: &Record) {
        self.own.send_modify(|own| (own.settled, own.epoch) = (record.version, record.topology.epoch));
    }

    /// Replaces the node settings that this proxy asks the leader to store.
    pub fn offer(&self, settings: SettingsByName) {
        self.own
            .send_if_modified(|own| std::mem::replace(&mut own.node_settings, settings) != own.node_settings);
    }

    pub fn report_links(&self, links: LinkReport) {
        self.own.send_if_modified(|own| std::mem::replace(&mut own.links, links) != own.links);
    }

    /// Replaces this proxy's votes. etcd is written only if they differ.
    pub fn vote(&self, votes: Vec<Vote>) {
        self.own.send_if_modified(|own| std::mem::replace(&mut own.votes, votes) != own.votes);
    }

    /// Counts the votes on the shard's present master, this proxy's included.
    pub fn tally(&self, shard: &Shard) -> Tally {
        let (own, fleet) = (self.own.borrow(), self.fleet.borrow());
        let count = |verdict| {
            let vote = Vote { shard: shard.id, master_since: shard.master_since, verdict };
            iter::once(&*own).chain(&fleet.peers).filter(|member| member.votes.contains(&vote)).count()
        };
        Tally { live: 1 + fleet.peers.len(), down: count(Verdict::Down), busy: count(Verdict::Busy) }
    }

    /// Wakes when another proxy comes, goes or changes its votes.
    pub fn changes(&self) -> watch::Receiver<Fleet> {
        self.fleet.subscribe()
    }
}
