//! The keys of one round. Writers meet in a lane: a slot whose current key changes as it fills.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub const LIST_LANES: Range<usize> = 0..4;
/// Their lists are also taken from, and never read.
pub const QUEUE_LANES: Range<usize> = 4..6;

/// Bounds the history that is checked in one piece.
const REQUESTS_PER_KEY: usize = 40;

pub struct Lanes {
    round: usize,
    requests: [AtomicUsize; QUEUE_LANES.end],
}

impl Lanes {
    pub fn new(round: usize) -> Lanes {
        Lanes { round, requests: Default::default() }
    }

    pub fn tag(&self, lane: usize) -> String {
        format!("r{}.l{lane}", self.round)
    }

    /// The key for one more request.
    pub fn key(&self, lane: usize) -> String {
        let number = self.requests[lane].fetch_add(1, Relaxed) / REQUESTS_PER_KEY;
        format!("{{{}}}.k{number}", self.tag(lane))
    }
}
