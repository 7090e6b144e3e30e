//! Remembers which nodes must still be cleared of the links of outdated proxies.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::store::Member;
use crate::topology::Address;

/// Which nodes may still have links of a proxy that is behind.
#[derive(Default)]
pub struct Sweeps(Mutex<Ledger>);

#[derive(Default)]
struct Ledger {
    /// The version that a proxy must have settled on to keep its links.
    required: u64,
    /// The version that each node was last swept for.
    swept: HashMap<Address, u64>,
    /// The proxies that did not answer last time, each with the version that it is stuck at.
    silent: Vec<(String, u64)>,
}

impl Sweeps {
    /// Makes every node owe a sweep for `version`.
    pub fn require(&self, version: u64) {
        let ledger = &mut *self.0.lock();
        if version > ledger.required {
            ledger.required = version;
            ledger.swept.clear();
        }
    }

    pub fn have_begun(&self) -> bool {
        self.0.lock().required > 0
    }

    /// The version that the node must be swept for, if it has not been.
    pub fn owed(&self, node: &Address) -> Option<u64> {
        let ledger = self.0.lock();
        (ledger.swept.get(node).copied().unwrap_or(0) < ledger.required).then_some(ledger.required)
    }

    pub fn done(&self, node: &Address, version: u64) {
        self.0.lock().swept.insert(node.clone(), version);
    }

    pub fn give_up_on<'a>(&self, silent: impl Iterator<Item = &'a Member>) {
        self.0.lock().silent = silent.map(|member| (member.id.clone(), member.settled)).collect();
    }

    /// Whether the proxy was given up on, and has acknowledged nothing since.
    pub fn is_stuck(&self, member: &Member) -> bool {
        self.0.lock().silent.iter().any(|(id, settled)| *id == member.id && *settled == member.settled)
    }
}
