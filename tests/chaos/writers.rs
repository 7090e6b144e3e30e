//! The clients of a chaos run. They note every request and reply, and judge only a reply's form.

use std::collections::HashSet;
use std::io::{ErrorKind, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use crate::audit::{BALLAST, ballast_key};
use crate::evidence::now;
use crate::history::{Action, Op, Outcome};
use crate::lanes::{LIST_LANES, Lanes, QUEUE_LANES};
use crate::site::Site;
use crate::subscribers::CHANNEL;
use crate::support::{Client, Reply, Request, cmd};

/// Touches a key that it doesn't declare, as the scripts of job queues do.
const SCRIPT: &str = "redis.call('RPUSH', KEYS[1] .. ':twin', ARGV[1]) \
    redis.call('PUBLISH', ARGV[2], ARGV[1]) \
    return redis.call('RPUSH', KEYS[1], ARGV[1])";

/// One fault can spoil every later reply, which would bury its cause in the schedule.
pub const MOST_FINDINGS: usize = 5;
const LONGEST_PAUSE_MS: u64 = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Plain,
    Scripted,
    Transactional,
    Watching,
    /// All of the above, and blocking commands, on one connection and in every lane.
    Mixed,
    Producing,
    Blocking,
    /// Reads the ballast with `MGET` and `SCAN`.
    Surveying,
}

#[derive(Default)]
pub struct Notes {
    /// With their keys.
    pub ops: Vec<(String, Op)>,
    /// Replies that were no error.
    pub successes: usize,
    pub findings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Intent {
    Push,
    Script,
    Transaction,
    Read,
    Produce,
    Take,
}

pub struct Writer<'a> {
    site: &'a Site,
    lanes: &'a Lanes,
    name: String,
    /// Most writers keep to one lane, or a single shard that is down would hold them all.
    home: Option<usize>,
    rng: Rng,
    client: Option<Client>,
    /// The one that `client` is connected to.
    proxy: usize,
    connections: usize,
    tokens: usize,
    script_sha: Option<String>,
    notes: Notes,
}

impl<'a> Writer<'a> {
    pub fn new(site: &'a Site, lanes: &'a Lanes, name: String, home: Option<usize>, rng: Rng) -> Writer<'a> {
        let notes = Notes::default();
        Writer {
            site,
            lanes,
            name,
            home,
            rng,
            client: None,
            proxy: 0,
            connections: 0,
            tokens: 0,
            script_sha: None,
            notes,
        }
    }

    pub fn run(mut self, kind: Kind, stop: &AtomicBool) -> Notes {
        use Intent::*;
        while !stop.load(Relaxed) {
            sleep(Duration::from_millis(self.rng.u64(..LONGEST_PAUSE_MS)));
            match kind {
                _ if self.client.is_none() => self.connect(),
                Kind::Plain => self.pipeline(&[Push, Push, Read]),
                Kind::Scripted => self.pipeline(&[Script]),
                Kind::Transactional => self.pipeline(&[Transaction]),
                Kind::Mixed if self.rng.u8(..4) == 0 => self.watch(),
                Kind::Mixed => self.pipeline(&[Push, Script, Transaction, Read, Produce, Take]),
                Kind::Producing => self.pipeline(&[Produce]),
                Kind::Blocking => self.pipeline(&[Take]),
                Kind::Watching => self.watch(),
                Kind::Surveying if self.rng.u8(..10) == 0 => self.scan_ballast(),
                Kind::Surveying => self.get_ballast(),
            }
        }
        self.notes
    }

    fn connect(&mut self) {
        self.proxy = self.rng.usize(..self.site.proxies.len());
        self.client = Client::try_connect(&self.site.proxies[self.proxy].address()).ok();
        self.connections += 1;
        let protocol = self.rng.u32(2..=3);
        self.call(cmd!["HELLO", protocol]);
        let loaded = self.call(cmd!["SCRIPT", "LOAD", SCRIPT]);
        self.script_sha = loaded.filter(|reply| !reply.is_error()).map(|reply| reply.text());
    }

    fn key(&mut self, lanes: Range<usize>) -> String {
        self.lanes.key(self.home.unwrap_or_else(|| self.rng.usize(lanes)))
    }

    /// Sends up to four of `intents` at once.
    fn pipeline(&mut self, intents: &[Intent]) {
        let mut batch = Vec::new();
        for _ in 0..self.rng.usize(1..=4) {
            let intent = *self.rng.choice(intents).unwrap();
            let on_queue = matches!(intent, Intent::Produce | Intent::Take);
            batch.push((intent, self.key(if on_queue { QUEUE_LANES } else { LIST_LANES })));
        }
        self.perform(batch);
    }

    /// Appends only if the list still has the length that was read.
    fn watch(&mut self) {
        let key = self.key(LIST_LANES);
        let watching = self.call(cmd!["WATCH", key]).is_some_and(|reply| reply == "OK");
        let Some(length) = self.call(cmd!["LLEN", key]) else { return };
        sleep(Duration::from_millis(self.rng.u64(..LONGEST_PAUSE_MS / 3)));
        self.perform(vec![(Intent::Transaction, key.clone())]);
        if let Some((_, Op { action: Action::Append { outcome, token, .. }, .. })) = self.notes.ops.last()
            && let (&Outcome::Acknowledged(after), Reply::Int(before), true) = (outcome, length, watching)
            && after as i64 != before + 1
        {
            self.find(format!("{key}: {token} became item {after}, after WATCH and a length of {before}"));
        }
    }

    fn perform(&mut self, batch: Vec<(Intent, String)>) {
        let mut bytes = Vec::new();
        let mut pending = Vec::new();
        for (intent, key) in batch {
            self.tokens += 1;
            let token = format!("{}#{}", self.name, self.tokens);
            let requests = self.requests(intent, &key, &token);
            bytes.extend(requests.iter().flat_map(Request::encode));
            pending.push((intent, key, token, requests.len()));
        }
        let (connection, sent) = (format!("{}/{}", self.name, self.connections), now());
        self.send(&bytes);
        for (intent, key, token, requests) in pending {
            let reply = (0..requests).map(|_| self.receive()).last().flatten();
            let answered = now();
            let reply = match reply {
                // The proxy cannot know that it was not applied. Applied later, it would undo newer writes.
                Some(Reply::Error(error)) if self.site.was_dropped(self.proxy, sent, &error) => {
                    Some(Reply::Error(error.replace("outcome unknown", "dropped by a partition")))
                }
                reply => reply,
            };
            if matches!(intent, Intent::Take) && takes_by_blocking(&key) {
                let action = Action::Take(Outcome::Unknown("it may have been sent before".to_owned()));
                self.notes
                    .ops
                    .push((key.clone(), Op { connection: connection.clone(), sent, answered, action }));
            }
            if let Some(action) = self.interpret(intent, token, reply) {
                self.notes.ops.push((key, Op { connection: connection.clone(), sent, answered, action }));
            }
        }
    }

    fn requests(&self, intent: Intent, key: &str, token: &str) -> Vec<Vec<Vec<u8>>> {
        match (intent, &self.script_sha) {
            (Intent::Push | Intent::Produce, _) => vec![cmd!["RPUSH", key, token]],
            (Intent::Script, Some(sha)) => vec![cmd!["EVALSHA", sha, 1, key, token, CHANNEL]],
            (Intent::Script, None) => vec![cmd!["EVAL", SCRIPT, 1, key, token, CHANNEL]],
            (Intent::Transaction, _) => vec![
                cmd!["MULTI"],
                cmd!["RPUSH", key, token],
                cmd!["RPUSH", format!("{key}:twin"), token],
                cmd!["EXEC"],
            ],
            (Intent::Read, _) => vec![cmd!["LRANGE", key, 0, -1]],
            (Intent::Take, _) if takes_by_blocking(key) => {
                vec![cmd!["BLMOVE", key, format!("{key}:taken"), "LEFT", "RIGHT", 0.1]]
            }
            (Intent::Take, _) => vec![cmd!["LMOVE", key, format!("{key}:taken"), "LEFT", "RIGHT"]],
        }
    }

    /// `None` for a read that failed.
    fn interpret(&mut self, intent: Intent, token: String, reply: Option<Reply>) -> Option<Action> {
        let twinned = matches!(intent, Intent::Script | Intent::Transaction);
        Some(match intent {
            Intent::Read => Action::Read(reply.filter(|reply| !reply.is_error())?.texts()),
            Intent::Take => Action::Take(outcome(reply, Reply::text)),
            Intent::Transaction => Action::Append {
                token,
                twinned,
                outcome: outcome(reply, |replies| replies[0].int() as usize),
            },
            _ => Action::Append { token, twinned, outcome: outcome(reply, |length| length.int() as usize) },
        })
    }

    fn get_ballast(&mut self) {
        let numbers: Vec<_> = (0..10).map(|_| self.rng.usize(..BALLAST)).collect();
        let keys = numbers.iter().map(|&number| ballast_key(number));
        let request: Vec<_> = ["MGET".to_owned()].into_iter().chain(keys).collect();
        if let Some(Reply::Array(values)) = self.call(request)
            && values != numbers.iter().map(usize::to_string).collect::<Vec<_>>()
        {
            self.find(format!("MGET of the ballast {numbers:?} answered {values:?}"));
        }
    }

    fn scan_ballast(&mut self) {
        let (mut cursor, mut keys) = ("0".to_owned(), HashSet::new());
        loop {
            let request = cmd!["SCAN", cursor, "MATCH", "ballast:*", "COUNT", 200];
            let Some(page) = self.call(request).filter(|reply| !reply.is_error()) else { return };
            keys.extend(page[1].texts());
            cursor = page[0].text();
            if cursor == "0" {
                break;
            }
        }
        if keys.len() != BALLAST {
            self.find(format!("SCAN returned {} of the {BALLAST} keys that were always there", keys.len()));
        }
    }

    /// `None` if the connection broke.
    fn call(&mut self, request: impl Request) -> Option<Reply> {
        self.send(&request.encode());
        self.receive()
    }

    fn send(&mut self, bytes: &[u8]) {
        self.client.take_if(|client| client.write_all(bytes).is_err());
    }

    fn receive(&mut self) -> Option<Reply> {
        let received = self.client.as_mut()?.try_reply();
        match &received {
            Ok(Reply::Error(error)) if !is_promised(error) => self.find(format!("unexpected error: {error}")),
            Ok(reply) => self.notes.successes += usize::from(!reply.is_error()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.find("a request hangs".to_owned()),
            Err(_) => {}
        }
        self.client.take_if(|_| received.is_err());
        received.ok()
    }

    fn find(&mut self, finding: String) {
        if self.notes.findings.len() == MOST_FINDINGS {
            return;
        }
        let finding = format!("{}/{}: {finding}", self.name, self.connections);
        self.site.evidence.note(&finding);
        self.notes.findings.push(finding);
    }
}

/// A blocking pop is sent again after a loss, and so may take a token unseen. The other keys are held to more.
fn takes_by_blocking(key: &str) -> bool {
    key.bytes().fold(0, u8::wrapping_add) % 2 == 0
}

/// The errors that a fault may cause. `READONLY`, `LOADING` and `NOSCRIPT` are not among them.
pub fn is_promised(error: &str) -> bool {
    ["CLUSTERDOWN", "NOREPLICAS", "outcome unknown", "no reply from"].iter().any(|text| error.contains(text))
}

pub fn outcome<T>(reply: Option<Reply>, value: impl Fn(&Reply) -> T) -> Outcome<T> {
    match reply {
        None => Outcome::Unknown("the connection broke".to_owned()),
        Some(Reply::Error(error)) if error.contains("outcome unknown") => Outcome::Unknown(error),
        Some(Reply::Error(error)) => Outcome::Refused(error),
        Some(reply) if reply.is_nil() => Outcome::Refused("nil".to_owned()),
        Some(reply) => Outcome::Acknowledged(value(&reply)),
    }
}
