//! Reads and extends expiry times. They travel as absolute times, since a relative one would grow by
//! the copy's delay.

use bytes::Bytes;

use super::fault::Fault;
use super::link::Link;
use crate::resp::{self, Value};

/// `PEXPIREAT ... GT`, for Redis 6.2.
const EXTEND: &[u8] = b"local now, left = redis.call('TIME'), redis.call('PTTL', KEYS[1]) \
    if left >= 0 and now[1] * 1000 + now[2] / 1000 + left < tonumber(ARGV[1]) then \
    redis.call('PEXPIREAT', KEYS[1], ARGV[1]) end";

/// Changes the expiry time of a key, or of the field in `ARGV[3]`, from `ARGV[1]` to `ARGV[2]`.
const REPLACE: &[u8] = b"local key, old, new, field = KEYS[1], tonumber(ARGV[1]), ARGV[2], ARGV[3] \
    if not field then if redis.call('PEXPIRETIME', key) == old then redis.call('PEXPIREAT', key, new) end \
    elseif redis.call('HPEXPIRETIME', key, 'FIELDS', 1, field)[1] == old then \
    redis.call('HPEXPIREAT', key, new, 'FIELDS', 1, field) end";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    /// In milliseconds, by the node's clock.
    At(i64),
    Gone,
}

impl Expiry {
    /// Reads an answer to `PEXPIRETIME`, or to `HPEXPIRETIME` for one field.
    pub fn parse(link: &Link, reply: &[u8]) -> Result<Expiry, Fault> {
        match resp::number(reply) {
            Some(-1) => Ok(Expiry::Never),
            Some(-2) => Ok(Expiry::Gone),
            Some(time) => Ok(Expiry::At(time)),
            None => Err(link.unexpected(reply)),
        }
    }
}

/// Queues the requests whose replies [`read`] takes. They make the node expire a key that is overdue.
pub fn queue(link: &mut Link, keys: &[Bytes]) {
    for key in keys {
        if link.has_redis_7_commands() {
            link.queue(&[b"PEXPIRETIME", key]);
        } else {
            // In this order, a pause between the two makes the result late, and never early.
            link.queue(&[b"PTTL", key]);
            link.queue(&[b"TIME"]);
        }
    }
}

pub fn read(link: &Link, replies: &[Bytes]) -> Result<Vec<Expiry>, Fault> {
    if link.has_redis_7_commands() {
        return replies.iter().map(|reply| Expiry::parse(link, reply)).collect();
    }
    let absolute = |[left, time]: &[Bytes; 2]| match Expiry::parse(link, left)? {
        Expiry::At(left) => {
            let now = millis(&link.parse(time)?).ok_or_else(|| link.unexpected(time))?;
            Ok(Expiry::At(now.saturating_add(left)))
        }
        other => Ok(other),
    };
    replies.as_chunks().0.iter().map(absolute).collect()
}

/// Nothing else may be queued on `link`.
pub async fn fetch(link: &mut Link, keys: &[Bytes]) -> Result<Vec<Expiry>, Fault> {
    queue(link, keys);
    let replies = link.exchange().await?;
    read(link, &replies)
}

/// Makes those of `keys` that expire before `time` expire then.
///
/// It never adds or shortens a TTL, so it cannot destroy a key even if it arrives after a client's write.
pub async fn extend(link: &mut Link, keys: &[Bytes], time: i64) -> Result<(), Fault> {
    let time = time.to_string();
    for key in keys {
        if link.has_redis_7_commands() {
            link.queue(&[b"PEXPIREAT", key, time.as_bytes(), b"GT"]);
        } else {
            link.queue(&[b"EVAL", EXTEND, b"1", key, time.as_bytes()]);
        }
    }
    link.confirm().await
}

/// Queues a change of expiry time that spares a key or a field which no longer has the time `old`.
pub fn queue_replace(link: &mut Link, key: &[u8], field: Option<&[u8]>, old: &str, new: &str) {
    let args: [&[u8]; 6] = [b"EVAL", REPLACE, b"1", key, old.as_bytes(), new.as_bytes()];
    link.queue(&[&args, field.as_slice()].concat());
}

/// An answer to `TIME`, in milliseconds.
pub fn millis(time: &Value) -> Option<i64> {
    let [seconds, micros] = time.items() else { return None };
    seconds.as_integer()?.checked_mul(1000)?.checked_add(micros.as_integer()? / 1000)
}

pub async fn now(link: &mut Link) -> Result<i64, Fault> {
    millis(&link.call(&[b"TIME"]).await?).ok_or_else(|| link.unexpected(b"a malformed TIME"))
}
