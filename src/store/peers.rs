//! Which proxies of a fleet take part in the locks, and what each tells the leader about that.

use serde::{Deserialize, Serialize};

use crate::journal::Owner;
use crate::topology::Address;

/// The proxies that may serve under "atomic". Unlike a lease, an entry does not run out by itself: a proxy
/// that has lost etcd may still be serving.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PeerList {
    /// Counts the changes of `peers`.
    pub generation: u64,
    /// In the order of their admission.
    pub peers: Vec<Peer>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    pub id: String,
    pub admin: Address,
    pub owner: Owner,
}

impl PeerList {
    pub fn position(&self, owner: Owner) -> Option<usize> {
        self.peers.iter().position(|peer| peer.owner == owner)
    }

    pub fn has(&self, owner: Owner) -> bool {
        self.position(owner).is_some()
    }

    pub fn has_proxy(&self, id: &str) -> bool {
        self.peers.iter().any(|peer| peer.id == id)
    }

    pub fn is_unused(&self) -> bool {
        *self == PeerList::default()
    }
}

/// How one proxy's links to the listed ones stand.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkReport {
    /// Its request to be listed, with the generation of the list whose peers it has all reached.
    pub application: Option<(Owner, u64)>,
    /// The peers that it has been without a link to for a while.
    pub missing: Vec<Owner>,
    /// Those of them that some of its requests wait for.
    pub awaited: Vec<Owner>,
    /// It shares its locks with a process on a state file, which no other proxy can reach.
    pub excludes_others: bool,
}

impl LinkReport {
    pub fn is_empty(&self) -> bool {
        *self == LinkReport::default()
    }
}
