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

    pub fn emit(self, events: &Events, shard: &str) {
        let emit = if self.is_warning { Events::warn } else { Events::info };
        emit(events, self.kind, Some(shard), self.message);
    }
}

#[derive(Default)]
pub struct Notes {
    pending: Vec<Note>,
    /// The last warning about each node.
    last_warnings: HashMap<Address, String>,
    troubles: HashMap<Address, Trouble>,
}

struct Trouble {
    what: String,
    since: Instant,
    told: Option<String>,
}

impl Notes {
    pub fn take(&mut self) -> Vec<Note> {
        std::mem::take(&mut self.pending)
    }

    /// Warns, unless the last warning about the node was the same.
    pub fn warn_once(&mut self, kind: &'static str, node: &Address, message: String) {
        if self.last_warnings.insert(node.clone(), message.clone()).as_ref() != Some(&message) {
            self.pending.push(Note::warning(kind, message));
        }
    }

    /// Reports each node's lasting trouble, and its end.
    pub fn review(&mut self, snapshot: &ShardSnapshot, now: Instant) {
        let is_member = |address: &Address| snapshot.shard.nodes().any(|node| node == address);
        self.troubles.retain(|address, _| is_member(address));
        self.last_warnings.retain(|address, _| is_member(address));
        for address in snapshot.shard.nodes() {
            let Some(what) = snapshot.trouble(address) else {
                let Some(over) = self.troubles.remove(address) else { continue };
                self.last_warnings.remove(address);
                if over.told.is_some() {
                    self.pending.push(Note::info("node", format!("{address} is healthy")));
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
                self.pending.push(Note::warning("node", format!("{address} {what}")));
                trouble.told = Some(what);
            }
        }
    }

    /// How long the node has been in its present trouble.
    pub fn troubled_for(&self, address: &Address, now: Instant) -> Duration {
        self.troubles.get(address).map_or(Duration::ZERO, |trouble| now - trouble.since)
    }
}
