//! The two ends of a copy, and the difference between their clocks.

use bytes::Bytes;

use super::fault::{Fault, quote};
use super::link::Link;
use crate::resp::{self, Value};

/// Both links are in the same database.
pub struct Pair<'a> {
    pub source: &'a mut Link,
    pub target: &'a mut Link,
    /// Milliseconds by which the target's clock is ahead.
    pub skew: i64,
}

/// An answer to `PEXPIRETIME`, or to `HPEXPIRETIME` for one field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    At(i64),
    Gone,
}

impl Pair<'_> {
    /// A time of the source's, as an argument for the target.
    ///
    /// Expiry times are absolute, since a relative one would grow by the copy's delay.
    pub fn on_target_clock(&self, millis: i64) -> String {
        millis.saturating_add(self.skew).max(1).to_string()
    }

    pub fn expiry(&self, reply: &[u8]) -> Result<Expiry, Fault> {
        match resp::number(reply) {
            Some(-1) => Ok(Expiry::Never),
            Some(-2) => Ok(Expiry::Gone),
            Some(time) => Ok(Expiry::At(time)),
            None => Err(self.source.unexpected(reply)),
        }
    }

    /// The last step of a copy in pieces: with a TTL any earlier, the key could expire half built
    /// and be created anew by the next piece.
    pub async fn copy_ttls(&mut self, keys: &[Bytes]) -> Result<(), Fault> {
        keys.iter().for_each(|key| self.source.queue(&[b"PEXPIRETIME", key]));
        for (key, reply) in keys.iter().zip(self.source.exchange().await?) {
            match self.expiry(&reply)? {
                Expiry::Never => {}
                Expiry::Gone => self.target.queue(&[b"UNLINK", key]),
                Expiry::At(time) => {
                    let time = self.on_target_clock(time);
                    self.target.queue(&[b"PEXPIREAT", key, time.as_bytes()]);
                }
            }
        }
        self.target.confirm().await
    }

    pub fn cannot_represent(&self, key: &[u8], reason: &str) -> Fault {
        Fault::Fatal(format!(
            "shard {:?} cannot hold the key {} of database {}, as {reason}; \
             give it the same server as shard {:?}, or delete the key",
            self.target.shard().name,
            quote(key),
            self.source.db(),
            self.source.shard().name,
        ))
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

/// An answer to `TIME`, in milliseconds.
pub fn millis(time: &Value) -> Option<i64> {
    let [seconds, micros] = time.items() else { return None };
    seconds.as_integer()?.checked_mul(1000)?.checked_add(micros.as_integer()? / 1000)
}

/// Milliseconds by which the target's clock is ahead; 0 unless the clocks provably differ.
pub async fn measure_skew(source: &mut Link, target: &mut Link) -> Result<i64, Fault> {
    let before = now(source).await?;
    let there = now(target).await?;
    let after = now(source).await?;
    Ok(skew(before, there, after))
}

async fn now(link: &mut Link) -> Result<i64, Fault> {
    millis(&link.call(&[b"TIME"]).await?).ok_or_else(|| link.unexpected(b"a malformed TIME"))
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
