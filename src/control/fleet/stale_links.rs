//! Remembers which nodes must still be cleared of the links of outdated proxies.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::store::Member;
use crate::topology::Address;

/// Which nodes may still have links of a proxy that is behind.
#[derive(Default)]
pub struct StaleLinks(Mutex<Versions>);

#[derive(Default)]
struct Versions {
    /// The version that a proxy must have settled on to keep its links.
    required: u64,
    /// The version that each node was last cleared for.
    cleared: HashMap<Address, u64>,
    /// The proxies that did not answer last time, each with the version that it is stuck at.
    silent: Vec<(String, u64)>,
}

impl StaleLinks {
    /// Every node must now be cleared of the proxies that have not settled on `version`.
    pub fn require(&self, version: u64) {
        let versions = &mut *self.0.lock();
        if version > versions.required {
            versions.required = version;
            versions.cleared.clear();
        }
    }

    pub fn have_begun(&self) -> bool {
        self.0.lock().required > 0
    }

    /// The version that the node must be cleared for, if it has not been.
    pub fn due_version(&self, node: &Address) -> Option<u64> {
        let versions = self.0.lock();
        (versions.cleared.get(node).copied().unwrap_or(0) < versions.required).then_some(versions.required)
    }

    pub fn done(&self, node: &Address, version: u64) {
        self.0.lock().cleared.insert(node.clone(), version);
    }

    pub fn give_up_on<'a>(&self, silent: impl Iterator<Item = &'a Member>) {
        self.0.lock().silent = silent.map(|member| (member.id.clone(), member.settled)).collect();
    }

    /// Whether the proxy was given up on, and has acknowledged nothing since.
    pub fn is_stuck(&self, member: &Member) -> bool {
        self.0.lock().silent.iter().any(|(id, settled)| *id == member.id && *settled == member.settled)
    }
}
