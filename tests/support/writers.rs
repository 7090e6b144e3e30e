//! Clients that write throughout a fault and remember every answer, for an audit afterwards.
//!
//! Each write appends its own number to a list that only its writer touches. The list therefore
//! shows whether the write was lost, repeated or overtaken, and whether its reply was true.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::client::Client;
use super::reply::Reply;
use super::request::{Request, cmd};
use super::wait::wait_until;

/// Leaves the processors to what is being tested.
const PAUSE: Duration = Duration::from_millis(3);
/// The writes in one pipeline. Each key gets two in a row, so that their order is at stake.
const DEPTH: usize = 4;

enum Outcome {
    /// With the list's new length.
    Acknowledged(usize),
    /// The connection broke, or the error said `outcome unknown`.
    Unknown,
    /// Any other error, which promises that nothing was written.
    Refused,
}

#[derive(Default)]
struct Journal {
    /// Each key's writes by number.
    writes: BTreeMap<String, BTreeMap<usize, Outcome>>,
    errors: Vec<String>,
    disconnects: usize,
    longest_wait: Duration,
}

struct Writer {
    thread: JoinHandle<Journal>,
    acknowledged: Arc<AtomicUsize>,
}

pub struct Writers {
    writers: Vec<Writer>,
    stop: Arc<AtomicBool>,
    pause: Arc<Mutex<Duration>>,
}

/// What became of the writes. Each is named `key #number`.
#[derive(Debug, Default)]
pub struct Audit {
    pub acknowledged: usize,
    /// Writes that may or may not have been applied.
    pub unknown: usize,
    /// Every error reply.
    pub errors: Vec<String>,
    pub disconnects: usize,
    /// The longest that any writer went without an acknowledgement.
    pub longest_wait: Duration,
    /// Acknowledged, and not there.
    pub lost: Vec<String>,
    /// Applied twice, out of order or though refused, or answered with a wrong length.
    pub wrong: Vec<String>,
}

impl Writers {
    /// `count` writers with 16 keys each, named `audit:WRITER:N`.
    pub fn start(address: &str, count: usize) -> Writers {
        let keys = |writer| (0..16).map(|key| format!("audit:{writer}:{key}")).collect();
        Writers::on((0..count).map(|writer| (address.to_owned(), keys(writer))))
    }

    /// One writer for each address and list of keys. No two may share a key.
    pub fn on(plans: impl IntoIterator<Item = (String, Vec<String>)>) -> Writers {
        let dial = |address: String| move || Client::try_connect(&address).ok();
        Writers::connecting(plans.into_iter().map(|(address, keys)| (dial(address), keys)))
    }

    /// As [`Writers::on`], for clients that look their server up, as those of Sentinel and Cluster do.
    pub fn connecting<C>(plans: impl IntoIterator<Item = (C, Vec<String>)>) -> Writers
    where
        C: Fn() -> Option<Client> + Send + 'static,
    {
        let stop = Arc::new(AtomicBool::new(false));
        let pause = Arc::new(Mutex::new(PAUSE));
        let start = |(connect, keys): (C, Vec<String>)| {
            let acknowledged = Arc::new(AtomicUsize::new(0));
            let (stop, pause, counter) = (stop.clone(), pause.clone(), acknowledged.clone());
            Writer {
                thread: thread::spawn(move || write(connect, &keys, &stop, &pause, &counter)),
                acknowledged,
            }
        };
        Writers { writers: plans.into_iter().map(start).collect(), stop, pause }
    }

    /// Sets the time between two pipelines.
    pub fn set_pause(&self, pause: Duration) {
        *self.pause.lock() = pause;
    }

    pub fn acknowledged(&self) -> usize {
        self.writers.iter().map(|writer| writer.acknowledged.load(Relaxed)).sum()
    }

    /// Waits until every writer has had `more` further writes acknowledged.
    #[track_caller]
    pub fn wait_for_more(&self, more: usize) {
        let goals: Vec<_> = self.writers.iter().map(|w| w.acknowledged.load(Relaxed) + more).collect();
        wait_until("the writers make progress", || {
            self.writers.iter().zip(&goals).all(|(writer, &goal)| writer.acknowledged.load(Relaxed) >= goal)
        });
    }

    /// Stops the writers and compares what they were told with what `reader` finds.
    #[track_caller]
    pub fn audit(mut self, reader: &mut Client) -> Audit {
        self.stop.store(true, Relaxed);
        let mut audit = Audit::default();
        for writer in self.writers.drain(..) {
            let journal = writer.thread.join().expect("a writer failed");
            for (key, writes) in &journal.writes {
                audit.compare(key, writes, &reader.ok(cmd!["LRANGE", key, 0, -1]).texts());
            }
            audit.errors.extend(journal.errors);
            audit.disconnects += journal.disconnects;
            audit.longest_wait = audit.longest_wait.max(journal.longest_wait);
        }
        audit
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

impl Audit {
    fn compare(&mut self, key: &str, writes: &BTreeMap<usize, Outcome>, list: &[String]) {
        let list: Vec<usize> = list.iter().map(|item| item.parse().expect("a foreign value")).collect();
        for pair in list.windows(2).filter(|pair| pair[0] >= pair[1]) {
            self.wrong.push(format!("{key} #{} was applied after #{}", pair[1], pair[0]));
        }
        for number in list.iter().filter(|number| !writes.contains_key(number)) {
            self.wrong.push(format!("{key} #{number} was never sent"));
        }
        let lengths: BTreeMap<usize, usize> = list.into_iter().zip(1..).collect();
        for (number, outcome) in writes {
            self.acknowledged += usize::from(matches!(outcome, Outcome::Acknowledged(_)));
            match (outcome, lengths.get(number)) {
                (Outcome::Acknowledged(_), None) => self.lost.push(format!("{key} #{number}")),
                (Outcome::Acknowledged(told), Some(length)) if told != length => {
                    self.wrong.push(format!("{key} #{number} is item {length} but was answered {told}"));
                }
                (Outcome::Refused, Some(_)) => self.wrong.push(format!("{key} #{number} was refused")),
                (Outcome::Unknown, _) => self.unknown += 1,
                _ => {}
            }
        }
    }

    /// What always holds, even where asynchronous replication may lose writes.
    #[track_caller]
    pub fn assert_consistent(&self) {
        assert!(self.acknowledged > 0, "no write was acknowledged");
        assert_none("wrong writes", &self.wrong);
    }

    /// Also, every acknowledged write is there.
    #[track_caller]
    pub fn assert_nothing_lost(&self) {
        self.assert_consistent();
        assert_none("acknowledged writes lost", &self.lost);
    }

    /// Also, no client saw an error or lost its connection.
    #[track_caller]
    pub fn assert_unnoticed(&self) {
        self.assert_nothing_lost();
        assert_none("errors", &self.errors);
        assert_eq!(self.disconnects, 0, "writers lost their connections");
    }
}

#[track_caller]
fn assert_none(what: &str, found: &[String]) {
    assert!(found.is_empty(), "{} {what}, such as {:#?}", found.len(), &found[..found.len().min(10)]);
}

fn write(
    connect: impl Fn() -> Option<Client>,
    keys: &[String],
    stop: &AtomicBool,
    pause: &Mutex<Duration>,
    acknowledged: &AtomicUsize,
) -> Journal {
    let mut journal = Journal::default();
    let mut connection = None;
    let mut last_acknowledged = Instant::now();
    let mut next = 0;
    while !stop.load(Relaxed) {
        let pause = *pause.lock();
        thread::sleep(pause);
        let Some(mut client) = connection.take().or_else(&connect) else {
            continue;
        };
        let batch: Vec<_> =
            (next..next + DEPTH).map(|number| (&keys[number / 2 % keys.len()], number)).collect();
        next += DEPTH;
        let bytes: Vec<u8> =
            batch.iter().flat_map(|(key, number)| cmd!["RPUSH", key, number].encode()).collect();
        let mut open = std::io::Write::write_all(&mut client, &bytes).is_ok();
        let mut redirected = false;
        for (key, number) in batch {
            let reply = open.then(|| client.try_reply().ok()).flatten();
            open = reply.is_some();
            let outcome = match reply {
                None => Outcome::Unknown,
                Some(Reply::Error(error)) => {
                    let unknown = error.contains("outcome unknown");
                    redirected |= error.starts_with("MOVED") || error.starts_with("READONLY");
                    journal.errors.push(error);
                    if unknown { Outcome::Unknown } else { Outcome::Refused }
                }
                Some(reply) => {
                    journal.longest_wait = journal.longest_wait.max(last_acknowledged.elapsed());
                    last_acknowledged = Instant::now();
                    acknowledged.fetch_add(1, Relaxed);
                    Outcome::Acknowledged(reply.int() as usize)
                }
            };
            journal.writes.entry(key.clone()).or_default().insert(number, outcome);
        }
        journal.disconnects += usize::from(!open);
        connection = (open && !redirected).then_some(client);
    }
    journal
}
