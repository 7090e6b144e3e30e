//! The copied keys that expire soonest, in bounded memory. No I/O.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::backlog::Key;

const MAX_BYTES: usize = 16 << 20;

/// Times are milliseconds by the source's clock. An entry is out of date if its key has changed.
pub struct Deadlines {
    entries: BTreeSet<(i64, Key)>,
    bytes: usize,
    /// Keys that live longer than this are not noted.
    horizon: Duration,
    /// The earliest time of a key that was left out.
    complete_until: i64,
    /// A reading of the source's clock, and when it was asked for.
    clock: (i64, Instant),
}

impl Default for Deadlines {
    fn default() -> Deadlines {
        Deadlines {
            entries: BTreeSet::new(),
            bytes: 0,
            horizon: Duration::ZERO,
            complete_until: i64::MAX,
            clock: (0, Instant::now()),
        }
    }
}

impl Deadlines {
    pub fn configure(&mut self, clock: (i64, Instant), horizon: Duration) {
        (self.clock, self.horizon) = (clock, horizon);
    }

    /// What the source's clock will read after `delay`, or a round trip more.
    pub fn time_in(&self, delay: Duration) -> i64 {
        self.clock.0.saturating_add((self.clock.1.elapsed() + delay).as_millis() as i64 + 1)
    }

    pub fn note(&mut self, db: u32, name: &[u8], time: i64) {
        let is_last = || self.entries.last().is_some_and(|(last, _)| time >= *last);
        if time > self.time_in(self.horizon) || (self.bytes >= MAX_BYTES && is_last()) {
            self.complete_until = self.complete_until.min(time);
            return;
        }
        // A slice would keep its whole page alive.
        let key = Key { db, name: Bytes::copy_from_slice(name) };
        let bytes = key.bytes();
        self.bytes += if self.entries.insert((time, key)) { bytes } else { 0 };
        while self.bytes > MAX_BYTES + bytes
            && let Some((time, key)) = self.entries.pop_last()
        {
            self.bytes -= key.bytes();
            self.complete_until = self.complete_until.min(time);
        }
    }

    pub fn before(&self, time: i64) -> impl Iterator<Item = &Key> {
        self.entries.iter().take_while(move |(at, _)| *at < time).map(|(_, key)| key)
    }

    pub fn take_before(&mut self, time: i64) -> Vec<Key> {
        let later = self.entries.split_off(&(time, Key { db: 0, name: Bytes::new() }));
        let taken: Vec<Key> =
            std::mem::replace(&mut self.entries, later).into_iter().map(|(_, key)| key).collect();
        self.bytes -= taken.iter().map(Key::bytes).sum::<usize>();
        taken
    }

    /// Whether every key that expires before `time` was noted.
    pub fn is_complete_until(&self, time: i64) -> bool {
        time <= self.complete_until
    }

    /// Call before every key is noted anew.
    pub fn clear(&mut self) {
        *self = Deadlines { clock: self.clock, horizon: self.horizon, ..Deadlines::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_soonest_are_kept_and_the_first_that_was_left_out_is_known() {
        let mut deadlines = Deadlines::default();
        deadlines.configure((0, Instant::now()), Duration::from_secs(3600));
        deadlines.note(0, b"tomorrow", 86_400_000);
        assert!(deadlines.is_complete_until(86_400_000) && !deadlines.is_complete_until(86_400_001));

        let name = vec![b'x'; MAX_BYTES / 4];
        [70, 10, 60, 20, 50, 30, 40].into_iter().for_each(|time| deadlines.note(0, &name, time));
        assert_eq!(deadlines.entries.iter().map(|(time, _)| *time).collect::<Vec<_>>(), [10, 20, 30, 40]);
        assert!(deadlines.is_complete_until(50) && !deadlines.is_complete_until(51));
        assert_eq!((deadlines.take_before(30).len(), deadlines.before(i64::MAX).count()), (2, 2));
    }
}
