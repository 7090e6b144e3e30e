//! One shard as this proxy sees it: what is recorded beside what is observed.

use std::sync::LazyLock;
use std::time::Duration;

use super::observation::{Contact, NOTICED, Observation, Observations};
use super::report::Report;
use crate::store::failover::{Replication, SyncState, Witness};
use crate::store::{Record, Verdict};
use crate::topology::{Address, Replica, Shard};

#[derive(Clone, Copy)]
pub struct ShardSnapshot<'a> {
    pub shard: &'a Shard,
    pub replication: &'a Replication,
    pub record: &'a Record,
    nodes: &'a Observations,
}

/// What is at the master's address.
#[derive(Clone, Copy, Debug)]
pub enum Master<'a> {
    /// The recorded process, as a master.
    Serving(&'a Report),
    /// The recorded process, as a replica.
    Demoted(&'a Report),
    /// Another process: the node has restarted, or the address now leads to another shard's node.
    Replaced(&'a Report),
    Unreachable,
}

impl<'a> ShardSnapshot<'a> {
    pub fn new(record: &'a Record, nodes: &'a Observations, shard: &'a Shard) -> ShardSnapshot<'a> {
        ShardSnapshot { shard, replication: record.failover.replication(shard.id), record, nodes }
    }

    pub fn node(&self, address: &Address) -> &'a Observation {
        static UNTRIED: LazyLock<Observation> = LazyLock::new(Observation::default);
        self.nodes.get(address).unwrap_or(&UNTRIED)
    }

    pub fn master_node(&self) -> &'a Observation {
        self.node(&self.shard.master)
    }

    pub fn master(&self) -> Master<'a> {
        match self.master_node().current() {
            None => Master::Unreachable,
            Some(report) if !self.is_recorded(report) => Master::Replaced(report),
            Some(report) if report.is_master() => Master::Serving(report),
            Some(report) => Master::Demoted(report),
        }
    }

    /// The last report of the recorded master's process, however old.
    pub fn master_report(&self) -> Option<&'a Report> {
        self.master_node().report.as_ref().filter(|report| self.is_recorded(report))
    }

    pub fn is_recorded(&self, report: &Report) -> bool {
        self.shard.master_run_id.as_ref().is_none_or(|recorded| *recorded == report.run_id)
    }

    /// The current report of a node of this shard; none if a [stranger](Self::stranger) answers at its
    /// address.
    pub fn member(&self, address: &Address) -> Option<&'a Report> {
        self.node(address).current().filter(|_| self.stranger(address).is_none())
    }

    /// The replicas that answer and are no strangers, whatever they are doing.
    pub fn answering(&self) -> impl Iterator<Item = (&'a Replica, &'a Report)> {
        self.shard.replicas.iter().filter_map(|replica| Some((replica, self.member(&replica.address)?)))
    }

    /// Whether the node answers and is fed by the recorded master.
    pub fn follows_master(&self, address: &Address) -> bool {
        self.member(address).zip(self.master_report()).is_some_and(|(node, master)| node.follows(master))
    }

    pub fn is_out_of_sync(&self, address: &Address) -> bool {
        self.replication.sync_state(address) == Some(SyncState::OutOfSync)
    }

    pub fn is_healthy(&self, replica: &Address) -> bool {
        self.follows_master(replica) && !self.is_out_of_sync(replica)
    }

    /// Whether workers may count this replica's confirmation of a "replicated" write, once it follows the
    /// master.
    pub fn is_witness(&self, replica: &Replica) -> bool {
        self.replication.witness(replica) == Witness::Counted
            && !self.node(&replica.address).report.as_ref().is_some_and(Report::priority_is_zero)
    }

    /// The witnesses that follow the master now.
    pub fn witnesses(&self) -> impl Iterator<Item = (&'a Replica, &'a Report)> {
        self.answering()
            .filter(|(replica, _)| self.is_witness(replica) && self.follows_master(&replica.address))
    }

    /// Whether a "replicated" write may have been acknowledged that no other replica has.
    pub fn is_awaited(&self, replica: &Replica) -> bool {
        self.replication.witness(replica) != Witness::Exempt
    }

    /// Whether `known`, an address from a node or a Sentinel, is that of the node at `address`.
    pub fn is_at(&self, known: &Address, address: &Address) -> bool {
        let node = self.node(address);
        // A node may take its clients over TLS and its replicas in plain text, or the other way round.
        (known.port == address.port || Some(known.port) == node.capabilities.ports.other())
            && (known.host == address.host
                || node.socket.is_some_and(|socket| known.host == Address::from(socket).host))
    }

    /// The node of this shard that others know as `known`.
    pub fn member_at(&self, known: &Address) -> Option<&'a Address> {
        self.shard.nodes().find(|address| self.is_at(known, address))
    }

    /// Whether the node has been told to follow itself, which keeps its data and takes no more.
    pub fn is_detached(&self, address: &Address, report: &Report) -> bool {
        report.link.as_ref().is_some_and(|link| !link.up && self.is_at(&link.upstream, address))
    }

    /// A node that has never been seen in this shard may have been listed by mistake.
    pub fn holds_foreign_keys(&self, address: &Address, report: &Report) -> bool {
        report.keys > 0
            && self.replication.sync_state(address).is_none()
            && !self.replication.descends_from(&report.replid)
            && !self.replication.descends_from(&report.former_replid)
    }

    /// Whether some replica answers, and none that does has a link to the master.
    pub fn replicas_lost_master(&self) -> bool {
        let mut direct = self.answering().filter(|(replica, _)| replica.upstream.is_none()).peekable();
        direct.peek().is_some() && direct.all(|(_, report)| !report.link_is_up())
    }

    /// Whether the master neither answers nor refuses, as when it is frozen, cut off or busy.
    pub fn master_is_silent(&self) -> bool {
        let master = self.master_node();
        matches!(master.contact, Contact::Untried | Contact::Answered | Contact::Silent)
            && master.silence >= NOTICED
    }

    /// This proxy's vote on the master; none while it has no complaint.
    pub fn verdict(&self, down_after: Duration) -> Option<Verdict> {
        let master = self.master_node();
        let down = match master.contact {
            Contact::Refused if self.replicas_lost_master() => true,
            // A resolver that fails for every proxy at once says nothing of the node.
            Contact::Unresolved => master.is_silent_for(down_after) && self.replicas_lost_master(),
            _ if master.silence < master.excused => return Some(Verdict::Busy),
            _ => master.is_silent_for(down_after),
        };
        down.then_some(Verdict::Down)
    }

    pub fn is_down(&self, down_after: Duration) -> bool {
        self.verdict(down_after) == Some(Verdict::Down)
    }

    /// The shard whose node answers at `address`, where that is not the node that belongs there.
    pub fn stranger(&self, address: &Address) -> Option<&'a Shard> {
        let node = self.node(address);
        let report = node.report.as_ref()?;
        let runs = |shard: &Shard| shard.master_run_id.as_ref() == Some(&report.run_id);
        let holds_data_of =
            |shard: &Shard, replid| self.record.failover.replication(shard.id).descends_from(replid);
        if runs(self.shard) {
            // The master under a second name must not be told to follow itself.
            return (*address != self.shard.master).then_some(self.shard);
        }
        let others = || self.record.topology.shards.iter().filter(|shard| shard.id != self.shard.id);
        if self.replication.joining.contains_key(address) {
            return others().find(|shard| runs(shard));
        }
        // A node that has left another shard and been emptied still names that one's id as its former.
        for replid in
            std::iter::once(&report.replid).chain((report.keys > 0).then_some(&report.former_replid))
        {
            if holds_data_of(self.shard, replid) {
                return None;
            }
            if let Some(owner) = others().find(|shard| holds_data_of(shard, replid)) {
                return Some(owner);
            }
        }
        let upstream = report.link.as_ref().map(|link| &link.upstream);
        let upstream = upstream.filter(|upstream| self.member_at(upstream).is_none());
        others().find(|&shard| {
            runs(shard)
                || node.keys_of == Some(shard.id)
                || upstream.is_some_and(|upstream| shard.nodes().any(|own| self.is_at(upstream, own)))
        })
    }

    /// What is wrong with the node at `address`, worded to follow the address.
    pub fn trouble(&self, address: &Address) -> Option<String> {
        let node = self.node(address);
        let Some(report) = node.current() else { return node.trouble() };
        if let Some(owner) = self.stranger(address) {
            return Some(if owner.id == self.shard.id {
                "is the master under another name".to_owned()
            } else {
                format!("is now a node of shard {:?}", owner.name)
            });
        }
        let is_master = *address == self.shard.master;
        Some(match &report.link {
            _ if is_master && !self.is_recorded(report) => "has restarted".to_owned(),
            _ if report.loading => "is loading its data".to_owned(),
            None if is_master => return None,
            Some(link) if is_master => format!("has become a replica of {}", link.upstream),
            None => "is not a replica".to_owned(),
            Some(_) if self.is_detached(address, report) => "is detached".to_owned(),
            Some(link) if !link.up => format!("has no link to {}", link.upstream),
            Some(link) if !self.follows_master(address) => {
                format!("follows {}, which does not carry the master's data", link.upstream)
            }
            Some(_) if self.is_out_of_sync(address) => "is behind".to_owned(),
            Some(_) => return None,
        })
    }
}
