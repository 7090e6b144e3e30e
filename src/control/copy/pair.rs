//! The two ends of a copy, and what has been learned about them.

use std::collections::HashMap;

use bytes::Bytes;

use super::deadlines::Deadlines;
use super::expiry::{self, Expiry, now};
use super::fault::{Fault, quote};
use super::link::Link;
use super::masters::title;
use super::search_indexes::Index;
use crate::resp;

/// Both links are in the same database.
pub struct Pair<'a> {
    pub source: &'a mut Link,
    pub target: &'a mut Link,
    pub(super) facts: &'a mut PairFacts,
    pub(super) deadlines: &'a mut Deadlines,
}

/// What holds between one source and one target.
pub(super) struct PairFacts {
    /// Milliseconds by which the target's clock is ahead.
    pub skew: i64,
    /// True until the target has rejected one of the source's payloads for its version.
    pub reads_payloads: bool,
    /// By database.
    pub missing_indexes: HashMap<u32, Vec<Index>>,
}

impl Pair<'_> {
    /// A time of the source's, as an argument for the target.
    pub fn on_target_clock(&self, millis: i64) -> String {
        millis.saturating_add(self.facts.skew).max(1).to_string()
    }

    /// Notes that `key` expires at the source's `time`, and returns that as an argument for the target.
    pub fn deadline(&mut self, key: &[u8], time: i64) -> String {
        self.deadlines.note(self.source.db(), key, time);
        self.on_target_clock(time)
    }

    /// Reads an answer to `DUMP`; `None` for a key that is gone.
    pub fn payload<'r>(&self, key: &[u8], reply: &'r [u8]) -> Result<Option<&'r [u8]>, Fault> {
        if !resp::is_error(reply) {
            return Ok(resp::bulk(reply));
        }
        Err(match self.source.unexpected(reply) {
            Fault::Fatal(reason) => Fault::Fatal(format!("cannot DUMP the key {}: {reason}", quote(key))),
            fault => fault,
        })
    }

    /// The last step of a copy in pieces: with a TTL any earlier, the key could expire half built
    /// and be created anew by the next piece.
    pub async fn copy_ttls(&mut self, keys: &[Bytes]) -> Result<(), Fault> {
        for (key, expiry) in keys.iter().zip(expiry::fetch(self.source, keys).await?) {
            match expiry {
                Expiry::Never => {}
                Expiry::Gone => self.target.queue(&[b"UNLINK", key]),
                Expiry::At(time) => {
                    let time = self.deadline(key, time);
                    self.target.queue(&[b"PEXPIREAT", key, time.as_bytes()]);
                }
            }
        }
        self.target.confirm().await
    }

    pub fn cannot_represent(&self, key: &[u8], reason: &str) -> Fault {
        Fault::Fatal(format!(
            "{} cannot hold the key {} of database {}, as {reason}; \
             give it the same server as {}, or delete the key",
            title(self.target.shard()),
            quote(key),
            self.source.db(),
            title(self.source.shard()),
        ))
    }

    pub fn cannot_read_type(&self, key: &[u8], kind: &str) -> Fault {
        self.cannot_represent(key, &format!("its server cannot read the type {kind}"))
    }

    /// The target's error reply to a write of `key`.
    pub fn refused(&self, key: &[u8], error: &str) -> Fault {
        if error.starts_with("ERR") {
            self.cannot_represent(key, &format!("it answered {error}"))
        } else {
            self.target.refusal(error)
        }
    }
}

/// Milliseconds by which the target's clock is ahead; 0 unless the clocks provably differ.
pub async fn measure_skew(source: &mut Link, target: &mut Link) -> Result<i64, Fault> {
    let before = now(source).await?;
    let there = now(target).await?;
    let after = now(source).await?;
    Ok(skew(before, there, after))
}

fn skew(before: i64, there: i64, after: i64) -> i64 {
    if (before..=after).contains(&there) { 0 } else { there.saturating_sub(before.midpoint(after)) }
}

#[cfg(test)]
mod tests {
    use super::skew;

    #[test]
    fn only_a_difference_beyond_the_round_trip_is_corrected() {
        assert_eq!(skew(1000, 1009, 1010), 0);
        assert_eq!(skew(1000, 61_005, 1010), 60_000);
        assert_eq!(skew(1000, 5, 1010), -1000);
    }
}
