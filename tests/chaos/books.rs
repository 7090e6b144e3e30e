//! Requests across shards: transfers between accounts, jobs that are handed over, and a key that is renamed.
//!
//! Each transaction also counts its token up in a ledger. So the audit can tell whether it was applied whole,
//! and once. The names have no hash tag, and lie wherever the moves put them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use crate::evidence::now;
use crate::history::Outcome;
use crate::site::Site;
use crate::support::{Client, Reply, Request, cmd};
use crate::writers::{MOST_FINDINGS, is_promised, outcome};

const ACCOUNTS: usize = 8;
const QUEUES: usize = 3;
const BATONS: usize = 3;
const LONGEST_PAUSE_MS: u64 = 30;

/// Names two of its keys only in its arguments, and writes a balance from what it has read.
const TRANSFER: &str = "redis.call('DECRBY', KEYS[1], ARGV[2]) \
    redis.call('SET', ARGV[1], (redis.call('GET', ARGV[1]) or 0) + ARGV[2]) \
    return redis.call('HINCRBY', ARGV[3], ARGV[4], 1)";

#[derive(Clone, Copy, Debug)]
pub enum Role {
    Teller,
    ScriptedTeller,
    Producer,
    /// Takes a job with `BLMOVE`, and must find the rest of the transaction that queued it.
    Worker,
    Runner,
    /// Reads all accounts, or all names of the baton, with one plain command.
    Inspector,
}

pub const ROLES: [Role; 8] = {
    use Role::*;
    [Teller, Teller, ScriptedTeller, Producer, Worker, Runner, Inspector, Inspector]
};

enum Deed {
    Transfer { from: usize, to: usize, amount: i64 },
    Job,
}

#[derive(Default)]
pub struct Notes {
    /// By token, with the time from request to reply.
    deeds: BTreeMap<String, (Deed, Range<Duration>, Outcome<()>)>,
    pub findings: Vec<String>,
}

impl Notes {
    pub fn acknowledged(&self) -> usize {
        self.deeds.values().filter(|(.., outcome)| matches!(outcome, Outcome::Acknowledged(()))).count()
    }
}

/// One round's keys.
pub struct Books<'a> {
    site: &'a Site,
    round: usize,
}

impl<'a> Books<'a> {
    pub fn open(site: &'a Site, round: usize) -> Books<'a> {
        let books = Books { site, round };
        site.proxies[0].client().ok(cmd!["SET", books.name("baton", 0), "baton"]);
        books
    }

    fn name(&self, kind: &str, number: usize) -> String {
        format!("r{}:{kind}:{number}", self.round)
    }

    /// `command` with the first `count` keys of a kind.
    fn on_all(&self, command: &str, kind: &str, count: usize) -> Vec<String> {
        [command.to_owned()].into_iter().chain((0..count).map(|number| self.name(kind, number))).collect()
    }

    /// A token starts with the number of its clerk, who has a ledger to itself.
    fn ledger_of(&self, token: &str) -> String {
        self.name("ledger", token.split('#').next().unwrap().parse().unwrap())
    }

    pub fn work(&self, number: usize, rng: Rng, stop: &AtomicBool) -> Notes {
        let (mut clerk, mut client) = (Clerk { books: self, number, rng, notes: Notes::default() }, None);
        while !stop.load(Relaxed) && clerk.notes.findings.len() < MOST_FINDINGS {
            sleep(Duration::from_millis(clerk.rng.u64(..LONGEST_PAUSE_MS)));
            let Some(connected) = &mut client else {
                client = Client::try_connect(&clerk.rng.choice(&self.site.proxies).unwrap().address()).ok();
                continue;
            };
            if let Err(error) = clerk.act(connected) {
                clerk.require(error.kind() != ErrorKind::WouldBlock, || "a request hangs".to_owned());
                client = None;
            }
        }
        clerk.notes
    }

    /// Checks the keys against what the clerks had noted by `moment`, and deletes them.
    pub fn close(&self, client: &mut Client, notes: &[Notes], moment: &Range<Duration>) -> Vec<String> {
        let mut findings = Vec::new();
        let lists = (0..QUEUES).flat_map(|queue| ["queue", "taken"].map(|kind| self.name(kind, queue)));
        let lists = client.pipeline(lists.map(|list| cmd!["LRANGE", list, 0, -1]));
        let mut jobs: Vec<_> = lists.iter().flat_map(Reply::texts).collect();
        let (mut balances, mut queued) = ([0; ACCOUNTS], Vec::new());
        for Notes { deeds, .. } in notes {
            let counts =
                client.pipeline(deeds.keys().map(|token| cmd!["HGET", self.ledger_of(token), token]));
            for ((token, (deed, request, outcome)), count) in deeds.iter().zip(counts.iter().map(amount)) {
                let outcome = outcome.as_of(request, moment);
                match (&outcome, count) {
                    (Outcome::Acknowledged(()), 1)
                    | (Outcome::Refused(_), 0)
                    | (Outcome::Unknown(_), 0 | 1) => {}
                    _ => findings.push(format!("{token} was applied {count} times, after {outcome:?}")),
                }
                match *deed {
                    Deed::Transfer { from, to, amount } => {
                        balances[from] -= amount * count;
                        balances[to] += amount * count;
                    }
                    Deed::Job => queued.extend((count > 0).then(|| token.clone())),
                }
            }
        }

        let stored = client.ok(self.on_all("MGET", "account", ACCOUNTS));
        if !stored.items().iter().map(amount).eq(balances) {
            findings.push(format!("half a transfer stays: the accounts have {stored:?}, not {balances:?}"));
        }
        jobs.sort();
        queued.sort();
        if jobs != queued {
            let times = |tokens: &[String], token| tokens.iter().filter(|own| *own == token).count();
            let odd =
                jobs.iter().chain(&queued).filter(|token| times(&jobs, *token) != times(&queued, *token));
            findings.push(format!("jobs are lost, doubled or not in a ledger: {:?}", Vec::from_iter(odd)));
        }
        let batons = client.ok(self.on_all("DEL", "baton", BATONS));
        findings.extend((batons != 1).then(|| format!("the baton ends with {batons:?} names")));
        for (kind, count) in
            [("account", ACCOUNTS), ("ledger", ROLES.len()), ("queue", QUEUES), ("taken", QUEUES)]
        {
            client.ok(self.on_all("DEL", kind, count));
        }
        findings
    }
}

struct Clerk<'a> {
    books: &'a Books<'a>,
    number: usize,
    rng: Rng,
    notes: Notes,
}

impl Clerk<'_> {
    fn act(&mut self, client: &mut Client) -> io::Result<()> {
        let (books, token) = (self.books, format!("{}#{}", self.number, self.notes.deeds.len()));
        let (from, to, sum) = (self.rng.usize(..ACCOUNTS), self.rng.usize(..ACCOUNTS), self.rng.i64(1..1000));
        let [payer, payee] = [from, to].map(|number| books.name("account", number));
        let (transfer, ledger) = (Deed::Transfer { from, to, amount: sum }, books.ledger_of(&token));
        let in_ledger = |steps: &[Vec<Vec<u8>>]| {
            [&[cmd!["MULTI"]], steps, &[cmd!["HINCRBY", ledger, token, 1], cmd!["EXEC"]]].concat()
        };
        let [queue, taken] = ["queue", "taken"].map(|kind| books.name(kind, self.rng.usize(..QUEUES)));
        let (deed, requests) = match ROLES[self.number] {
            Role::Teller => (transfer, in_ledger(&[cmd!["DECRBY", payer, sum], cmd!["INCRBY", payee, sum]])),
            Role::ScriptedTeller => {
                (transfer, vec![cmd!["EVAL", TRANSFER, 1, payer, payee, sum, ledger, token]])
            }
            Role::Producer => (Deed::Job, in_ledger(&[cmd!["RPUSH", queue, token]])),
            Role::Worker => return self.take_job(client, &queue, &taken),
            Role::Runner => {
                let [old, new] = [(); 2].map(|()| books.name("baton", self.rng.usize(..BATONS)));
                return self.ask(client, &[cmd!["RENAME", old, new]]).map(drop);
            }
            Role::Inspector => return self.inspect(client),
        };
        let (sent, reply) = (now(), self.ask(client, &requests));
        self.notes.deeds.insert(token, (deed, sent..now(), outcome(reply.as_ref().ok().cloned(), |_| ())));
        reply.map(drop)
    }

    fn take_job(&mut self, client: &mut Client, queue: &str, taken: &str) -> io::Result<()> {
        let job = self.ask(client, &[cmd!["BLMOVE", queue, taken, "LEFT", "RIGHT", 0.05]])?;
        if let Reply::Bulk(_) = job {
            let count = self.ask(client, &[cmd!["HGET", self.books.ledger_of(&job.text()), job.text()]])?;
            self.require(!count.is_nil(), || {
                format!("half a transaction shows: the job {job:?} is in no ledger")
            });
        }
        Ok(())
    }

    fn inspect(&mut self, client: &mut Client) -> io::Result<()> {
        if let Reply::Array(balances) = self.ask(client, &[self.books.on_all("MGET", "account", ACCOUNTS)])? {
            let total: i64 = balances.iter().map(amount).sum();
            self.require(total == 0, || format!("half a transfer shows: the accounts have {balances:?}"));
        }
        if let Reply::Int(names) = self.ask(client, &[self.books.on_all("EXISTS", "baton", BATONS)])? {
            self.require(names == 1, || format!("half a rename shows: the baton has {names} names"));
        }
        Ok(())
    }

    /// The reply to the last request.
    fn ask(&mut self, client: &mut Client, requests: &[impl Request]) -> io::Result<Reply> {
        client.write_all(&Vec::from_iter(requests.iter().flat_map(Request::encode)))?;
        let reply = requests.iter().try_fold(Reply::Int(0), |_, _| client.try_reply())?;
        if let Reply::Error(error) = &reply {
            // A script that waits for a shard holds its locks as a slow one does.
            let is_expected = is_promised(error) || error.contains("BUSY") || error == "ERR no such key";
            self.require(is_expected, || format!("unexpected error: {error}"));
        }
        Ok(reply)
    }

    fn require(&mut self, holds: bool, finding: impl FnOnce() -> String) {
        if !holds {
            let finding = format!("{:?}{}: {}", ROLES[self.number], self.number, finding());
            self.books.site.evidence.note(&finding);
            self.notes.findings.push(finding);
        }
    }
}

fn amount(reply: &Reply) -> i64 {
    if reply.is_nil() { 0 } else { reply.text().parse().unwrap() }
}
