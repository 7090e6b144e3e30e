//! Buffers that commands use again, so that a request in several parts allocates nothing.

use super::parts::{Fanout, Merging};
use crate::hub::Sha;
use crate::resp::RequestScanner;

/// Fan-outs up to this size are kept, up to this many.
const FANOUT_BYTES: usize = 16 * 1024;
const FANOUTS: usize = 256;
const BUFFER_BYTES: usize = 64 * 1024;

#[derive(Default)]
#[expect(clippy::vec_box, reason = "the boxes move in and out of requests")]
pub struct Spares {
    fanouts: Vec<Box<Fanout>>,
    scanners: Vec<Box<RequestScanner>>,
    buffer: Vec<u8>,
    pub(super) grouping: Grouping,
    /// Whether each script may publish, so that its text is searched once.
    pub(super) publishing_scripts: foldhash::HashMap<Sha, bool>,
}

/// Room for sorting the keys of one request by shard.
#[derive(Default)]
pub(super) struct Grouping {
    /// For each key, the next one on the same shard.
    pub next_key: Vec<u32>,
    /// For each partition, one more than the position of its group, or zero. All zero between requests.
    pub group_of: Vec<u16>,
}

impl Spares {
    #[inline]
    pub(super) fn fanout(&mut self) -> Box<Fanout> {
        self.fanouts.pop().unwrap_or_default()
    }

    #[inline]
    pub(super) fn keep_fanout(&mut self, mut fanout: Box<Fanout>) {
        if fanout.size() <= FANOUT_BYTES && self.fanouts.len() < FANOUTS {
            fanout.start(Merging::Nothing, 0);
            self.fanouts.push(fanout);
        }
    }

    /// For a request that was stored.
    pub fn scanner(&mut self) -> Box<RequestScanner> {
        self.scanners.pop().unwrap_or_default()
    }

    pub fn keep_scanner(&mut self, mut scanner: Box<RequestScanner>) {
        scanner.reset();
        self.scanners.push(scanner);
    }

    /// For a reply.
    #[inline]
    pub(super) fn buffer(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.buffer)
    }

    #[inline]
    pub fn keep_buffer(&mut self, mut buffer: Vec<u8>) {
        if (self.buffer.capacity()..=BUFFER_BYTES).contains(&buffer.capacity()) {
            buffer.clear();
            self.buffer = buffer;
        }
    }
}
