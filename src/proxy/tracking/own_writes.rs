//! `NOLOOP`. A feed does not say who changed a key, and reports several changes as one. So a report is
//! kept from a client only where that cannot leave its cache stale; in doubt it hears of its own write.
//!
//! Without `BCAST` it is enough that the reply shows the key to have changed: Redis, too, then stops
//! tracking it. With `BCAST` the client goes on relying on what it wrote, so the key is read back.

use std::mem;
use std::time::Duration;

use foldhash::HashMap;

use super::Tracking;
use super::changes::encode;
use super::feed::Expect;
use crate::command::Command;
use crate::proxy::backend::Backend;
use crate::proxy::client::Clients;
use crate::proxy::handle::ClientHandle;
use crate::proxy::rules::reply;
use crate::proxy::time::Timestamp;
use crate::resp::{Args, bulk, elements, is_error, number, write};

/// If a write's reply or read-back takes longer, the client gets the invalidation after all.
const OWN_WRITE_TIMEOUT: Duration = Duration::from_secs(1);
/// A larger value would hold up the reports behind it on the feed.
const MAX_VALUE: usize = 64 * 1024;
const MAX_PENDING: usize = 16 * 1024;
const ABSENT: &[u8] = b"_\r\n";

/// The reply by which a write shows that it has changed its keys.
#[derive(Clone, Copy)]
pub enum Success {
    Ok,
    NoError,
    AtLeast(i64),
    String,
}

/// What a key holds after a write.
#[derive(Clone, Copy)]
pub enum NewValue {
    /// The argument this far behind the key.
    Argument(usize),
    Reply,
    Nothing,
    Unknown,
}

/// What is known of the commands whose replies prove a change.
pub fn evidence(command: &Command, args: Args) -> Option<(Success, NewValue)> {
    Some(match command.name.as_str() {
        "set" | "mset" => (Success::Ok, NewValue::Argument(1)),
        "setex" | "psetex" => (Success::Ok, NewValue::Argument(2)),
        "setnx" | "msetnx" => (Success::AtLeast(1), NewValue::Argument(1)),
        "getset" => (Success::NoError, NewValue::Argument(1)),
        "incr" | "incrby" | "incrbyfloat" | "decr" | "decrby" => (Success::NoError, NewValue::Reply),
        "del" | "unlink" => (Success::AtLeast(args.len() as i64 - 1), NewValue::Nothing),
        "getdel" => (Success::String, NewValue::Nothing),
        "append" | "hset" | "hmset" | "hincrby" | "hincrbyfloat" | "lpush" | "rpush" | "lset" => {
            (Success::NoError, NewValue::Unknown)
        }
        "expire" | "expireat" | "pexpire" | "pexpireat" | "persist" | "hdel" | "hsetnx" | "linsert"
        | "lpushx" | "rpushx" | "lrem" | "sadd" | "srem" | "zadd" | "zrem" | "pfadd" | "xdel" => {
            (Success::AtLeast(1), NewValue::Unknown)
        }
        "lpop" | "rpop" | "spop" | "xadd" => (Success::String, NewValue::Unknown),
        _ => return None,
    })
}

impl Success {
    fn is_in(self, reply: &[u8]) -> bool {
        match self {
            Success::Ok => reply == write::OK,
            Success::NoError => !is_error(reply),
            Success::AtLeast(least) => number(reply).is_some_and(|count| count >= least),
            Success::String => bulk(reply).is_some(),
        }
    }
}

/// One key of a write.
pub struct Write<'a> {
    pub args: Args<'a>,
    /// The key's, among the arguments.
    pub position: usize,
    pub db: u32,
    pub evidence: Option<(Success, NewValue)>,
    /// The command's position in its transaction.
    pub queued: Option<usize>,
}

/// One client's writes whose reports may still come, by key.
#[derive(Default)]
pub(super) struct OwnWrites {
    latest: HashMap<Box<[u8]>, OwnWrite>,
    /// The keys of each unanswered request, by its serial.
    unanswered: HashMap<u64, Vec<Box<[u8]>>>,
}

struct OwnWrite {
    serial: u64,
    since: Timestamp,
    db: u32,
    queued: Option<usize>,
    success: Success,
    has_succeeded: bool,
    /// What `GET` would answer, where the key is read back. Empty until the reply has told.
    value: Option<Vec<u8>>,
    /// Set once an invalidation was suppressed: the serial of the read that it would have had to follow.
    suppressed: Option<u64>,
    /// The client has read the key since, so later reports are not about this write alone.
    was_read: bool,
}

impl OwnWrite {
    fn is_in_doubt(&self) -> bool {
        !self.has_succeeded || self.value.is_some()
    }
}

/// A key that is being read back.
pub struct ReadBack {
    client: ClientHandle,
    key: Box<[u8]>,
    serial: u64,
    is_repeated: bool,
}

impl OwnWrites {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.latest.is_empty()
    }

    /// True if the write's reply must be shown to [`Tracking::take_reply`].
    pub fn add(&mut self, write: &Write, serial: u64, reads_back: bool, now: Timestamp) -> bool {
        let key = write.args.get(write.position);
        let expectation =
            write.evidence.filter(|_| self.latest.len() < MAX_PENDING).and_then(|(success, new_value)| {
                let value = match new_value {
                    _ if !reads_back => return Some((success, None)),
                    NewValue::Argument(offset) => encode_value(write.args.get(write.position + offset))?,
                    NewValue::Reply => Vec::new(),
                    NewValue::Nothing => ABSENT.to_vec(),
                    NewValue::Unknown => return None,
                };
                Some((success, Some(value)))
            });
        let Some((success, value)) = expectation else {
            self.note_read(key);
            return false;
        };
        // An invalidation that was suppressed for an earlier write is due if this one fails.
        let suppressed = self.latest.remove(key).filter(OwnWrite::is_in_doubt).and_then(|own| own.suppressed);
        let Write { db, queued, .. } = *write;
        let own = OwnWrite {
            serial,
            since: now,
            db,
            queued,
            success,
            has_succeeded: false,
            value,
            suppressed,
            was_read: false,
        };
        self.latest.insert(key.into(), own);
        self.unanswered.entry(serial).or_default().push(key.into());
        true
    }

    #[inline]
    pub fn note_read(&mut self, key: &[u8]) {
        if !self.is_empty()
            && let Some(own) = self.latest.get_mut(key)
        {
            own.was_read = true;
        }
    }

    /// Suppresses an invalidation of `key` if it may be about the client's own write. `read` is the serial of
    /// the last request that may have read the key.
    pub fn suppress(&mut self, key: &[u8], read: u64) -> bool {
        let Some(own) = self.latest.get_mut(key).filter(|own| !own.was_read) else { return false };
        own.suppressed = Some(read);
        true
    }
}

fn encode_value(value: &[u8]) -> Option<Vec<u8>> {
    (value.len() <= MAX_VALUE).then(|| reply::bulk(value).into())
}

impl Tracking {
    /// Takes the reply to a request that has writes under `NOLOOP`, before the client gets it.
    pub fn take_reply<J>(
        &mut self,
        clients: &mut Clients<J>,
        backend: &mut Backend,
        client: ClientHandle,
        serial: u64,
        reply: &[u8],
    ) {
        let keys = self.trackers.get_mut(&client).and_then(|own| own.own_writes.unanswered.remove(&serial));
        let replies: Vec<_> = elements(reply).unwrap_or_default().collect();
        for key in keys.unwrap_or_default() {
            let Some(own) = self.own_write(client, &key, serial).filter(|own| !own.has_succeeded) else {
                continue;
            };
            let reply = own.queued.map_or(Some(reply), |position| replies.get(position).copied());
            let Some(reply) = reply.filter(|reply| own.success.is_in(reply)) else {
                self.give_up(clients, client, &key);
                continue;
            };
            own.has_succeeded = true;
            let Some(value) = &mut own.value else { continue };
            if value.is_empty() {
                *value = number(reply)
                    .and_then(|count| encode_value(count.to_string().as_bytes()))
                    .unwrap_or(reply.into());
            }
            self.read_back(clients, backend, ReadBack { client, key, serial, is_repeated: false });
        }
    }

    fn own_write(&mut self, client: ClientHandle, key: &[u8], serial: u64) -> Option<&mut OwnWrite> {
        self.trackers.get_mut(&client)?.own_writes.latest.get_mut(key).filter(|own| own.serial == serial)
    }

    /// On the feed, so that the answer comes behind the write's report, and ahead of those of all later changes.
    fn read_back<J>(&mut self, clients: &mut Clients<J>, backend: &mut Backend, check: ReadBack) {
        let Some(db) = self.own_write(check.client, &check.key, check.serial).map(|own| own.db) else {
            return;
        };
        let (shard, key) = (self.view.router.shard(db, &check.key), check.key.clone());
        if shard >= self.feeds.len() || !self.is_attached(backend, shard) {
            return self.give_up(clients, check.client, &key);
        }
        let feed = &mut self.feeds[shard];
        if mem::replace(&mut feed.db, db) != db {
            feed.ask(backend, Expect::Select, &[b"SELECT", db.to_string().as_bytes()], self.now);
        }
        feed.ask(backend, Expect::ReadBack(check), &[b"GET", &key], self.now);
    }

    pub(super) fn take_read_back<J>(
        &mut self,
        clients: &mut Clients<J>,
        backend: &mut Backend,
        check: ReadBack,
        value: &[u8],
    ) {
        let Some(own) = self.own_write(check.client, &check.key, check.serial) else { return };
        if own.value.as_deref() == Some(value) {
            own.suppressed = None;
        } else if !check.is_repeated {
            // The check itself may have expired the key. Its report comes next, and need not be a second one.
            return self.read_back(clients, backend, ReadBack { is_repeated: true, ..check });
        }
        self.give_up(clients, check.client, &check.key);
    }

    /// Forgets a write, and sends the invalidation that was suppressed for it unless the write explains that.
    fn give_up<J>(&mut self, clients: &mut Clients<J>, client: ClientHandle, key: &[u8]) {
        let own = self.trackers.get_mut(&client).and_then(|tracker| tracker.own_writes.latest.remove(key));
        let Some(own) = own.filter(OwnWrite::is_in_doubt) else { return };
        if own.suppressed.is_some() {
            self.invalidate(
                clients,
                client,
                Some(&encode(&[key])),
                own.suppressed.filter(|_| own.value.is_none()),
            );
        }
    }

    pub(super) fn expire_own_writes<J>(&mut self, clients: &mut Clients<J>) {
        let mut expired = Vec::new();
        for (&client, tracker) in &self.trackers {
            let old =
                tracker.own_writes.latest.iter().filter(|(_, own)| self.now - own.since >= OWN_WRITE_TIMEOUT);
            expired.extend(old.map(|(key, _)| (client, key.clone())));
        }
        expired.iter().for_each(|(client, key)| self.give_up(clients, *client, key));
    }
}
