//! A `SCAN` cursor over all shards. It holds all its state, so any proxy of a fleet can continue it.
//!
//! From the top: 32 bits of the node's own cursor, 9 of the shard's position, 12 of the epoch.
//! That stays below 2^53, which clients that read numbers as doubles need.

use super::reply::{self, Reply};
use crate::resp::{Elements, bulk, elements, write};
use crate::topology::{Epoch, MAX_SHARDS, Topology};

const EPOCHS: u64 = 1 << 12;
const SHARDS: u64 = MAX_SHARDS as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    pub node: u32,
    /// Past the last once the scan is complete.
    pub shard: usize,
    epoch: Epoch,
}

impl Cursor {
    /// A `SCAN` goes on to the next shard until it has this many keys, so that a few keys take one request.
    pub const ENOUGH_KEYS: usize = 10;

    pub fn parse(text: &[u8], topology: &Topology) -> Option<Cursor> {
        let number: u64 = str::from_utf8(text).ok()?.parse().ok()?;
        let age = topology.epoch.0.wrapping_sub(number) % EPOCHS;
        Some(Cursor {
            node: (number / EPOCHS / SHARDS) as u32,
            shard: (number / EPOCHS % SHARDS) as usize,
            // One from a later epoch than this proxy knows comes out as very old, and starts again.
            epoch: Epoch(topology.epoch.0.saturating_sub(age)),
        })
    }

    /// Whether keys have moved or shards have changed their positions since the cursor's epoch.
    pub fn is_void(&self, topology: &Topology) -> bool {
        topology.moved_at > self.epoch
    }

    /// Goes back as far as changes since the cursor's epoch demand, so that no key is missed.
    pub fn renew(&mut self, topology: &Topology) {
        if self.is_void(topology) {
            (self.shard, self.node) = (0, 0);
        } else if topology.shards.get(self.shard).is_some_and(|shard| shard.master_since > self.epoch) {
            // A node's cursor means nothing to another process.
            self.node = 0;
        }
        self.epoch = topology.epoch;
    }

    /// The node's next cursor and the keys, from its reply. `None` also for a cursor beyond 32 bits.
    pub fn split_page(reply: &[u8]) -> Option<(u32, Elements<'_>)> {
        let mut page = elements(reply)?;
        Some((str::from_utf8(bulk(page.next()?)?).ok()?.parse().ok()?, elements(page.next()?)?))
    }

    /// Takes the node's next cursor, of which zero ends its shard.
    pub fn advance(&mut self, node: u32) {
        self.node = node;
        self.shard += usize::from(node == 0);
    }

    /// The reply to `SCAN`: this cursor, and `count` encoded keys.
    pub fn page(self, shards: usize, count: usize, keys: &[u8]) -> Reply {
        reply::build(|out| {
            write::array(out, 2);
            write::bulk(out, self.number(shards).to_string());
            write::array(out, count);
            out.extend_from_slice(keys);
        })
    }

    fn number(self, shards: usize) -> u64 {
        if self.shard >= shards {
            return 0;
        }
        (u64::from(self.node) * SHARDS + self.shard as u64) * EPOCHS + self.epoch.0 % EPOCHS
    }
}
