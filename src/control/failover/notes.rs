//! Failover's events: what happened and why, and each lasting state only once.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::control::health::ShardSnapshot;
use crate::hub::Events;
use crate::topology::Address;

/// Trouble that passes sooner is part of some change, which has events of its own.
const LASTING: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Note {
    pub kind: &'static str,
    pub is_warning: bool,
    pub message: String,
}

impl Note {
    pub fn info(kind: &'static str, message: String) -> Note {
        Note { kind, is_warning: false, message }
    }

    pub fn warning(kind: &'static str, message: String) -> Note {
        Note { kind, is_warning: true, message }
    }

    pub fn tell(self, events: &Events, shard: &str) {
        let tell = if self.is_warning { Events::warn } else { Events::info };
        tell(events, self.kind, Some(shard), self.message);
    }
}

#[derive(Default)]
pub struct Notes {
    untold: Vec<Note>,
    /// The last remark on each node.
    remarks: HashMap<Address, String>,
    troubles: HashMap<Address, Trouble>,
}

struct Trouble {
    what: String,
    since: Instant,
    told: Option<String>,
}

impl Notes {
    pub fn take(&mut self) -> Vec<Note> {
        std::mem::take(&mut self.untold)
    }

    /// Warns, unless the last remark on the node was the same.
    pub fn remark(&mut self, kind: &'static str, node: &Address, message: String) {
        if self.remarks.insert(node.clone(), message.clone()).as_ref() != Some(&message) {
            self.untold.push(Note::warning(kind, message));
        }
    }

    /// Tells of each node's lasting trouble, and of its end.
    pub fn review(&mut self, snapshot: &ShardSnapshot, now: Instant) {
        let is_member = |address: &Address| snapshot.shard.nodes().any(|node| node == address);
        self.troubles.retain(|address, _| is_member(address));
        self.remarks.retain(|address, _| is_member(address));
        for address in snapshot.shard.nodes() {
            let Some(what) = snapshot.trouble(address) else {
                let Some(over) = self.troubles.remove(address) else { continue };
                self.remarks.remove(address);
                if over.told.is_some() {
                    self.untold.push(Note::info("node", format!("{address} is healthy")));
                }
                continue;
            };
            let new = || Trouble { what: what.clone(), since: now, told: None };
            let trouble = self.troubles.entry(address.clone()).or_insert_with(new);
            if trouble.what != what {
                (trouble.what, trouble.since) = (what.clone(), now);
            }
            let is_lasting = now - trouble.since >= LASTING || snapshot.stranger(address).is_some();
            if is_lasting && trouble.told.as_ref() != Some(&what) {
                self.untold.push(Note::warning("node", format!("{address} {what}")));
                trouble.told = Some(what);
            }
        }
    }

    /// How long the node has been in its present trouble.
    pub fn troubled_for(&self, address: &Address, now: Instant) -> Duration {
        self.troubles.get(address).map_or(Duration::ZERO, |trouble| now - trouble.since)
    }
}
