//! A model of a Redis node. Each write carries a number, and a key's value is the list of the numbers
//! written to it. So a value shows what was applied, how often, and in which order.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::network::Wire;
use crate::proxy::rules::{Reply, merge, reply};
use crate::proxy::time::Timestamp;
use crate::resp::{Limits, RequestScanner, write};

/// The size of the value of a key whose name starts with `large`.
pub const LARGE: usize = 2000;

/// A number appended to a key, or the key's deletion.
pub type Change = (String, Option<u32>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Serving,
    Frozen,
    Loading,
    Busy,
    Full,
    Dead,
}

#[derive(Default)]
pub struct Node {
    pub port: u16,
    pub state: State,
    pub is_replica: bool,
    /// It answers `CLIENT KILL` and kills nobody.
    pub ignores_kills: bool,
    pub data: BTreeMap<String, Vec<u32>>,
    /// Its replication stream, whose length is its offset.
    pub changes: Vec<Change>,
    /// The bytes of the large values that it has sent.
    pub large_bytes: usize,
    pub connections: Vec<Connection>,
    accepted: i64,
}

pub struct Connection {
    pub wire: Wire,
    id: i64,
    /// The queued commands, and whether one was refused.
    transaction: Option<(Vec<Vec<String>>, bool)>,
    blocked_until: Option<Timestamp>,
    is_killed: bool,
}

impl Node {
    pub fn new(port: u16, is_replica: bool) -> Node {
        Node { port, is_replica, ..Node::default() }
    }

    pub fn run_id(&self) -> String {
        format!("process-{}", self.port)
    }

    pub fn accept(&mut self, wire: Wire) {
        if self.state == State::Dead {
            return wire.borrow_mut().reset();
        }
        self.accepted += 1;
        self.connections.push(Connection {
            wire,
            id: self.accepted,
            transaction: None,
            blocked_until: None,
            is_killed: false,
        });
    }

    pub fn kill(&mut self) {
        self.state = State::Dead;
        self.connections.drain(..).for_each(|connection| connection.wire.borrow_mut().reset());
    }

    pub fn apply(&mut self, (key, number): Change) {
        match number {
            Some(number) => self.data.entry(key.clone()).or_default().push(number),
            None => drop(self.data.remove(&key)),
        }
        self.changes.push((key, number));
    }

    /// Serves some of what has arrived, the connections in any order.
    pub fn run(&mut self, now: Timestamp, rng: &mut Rng) {
        self.connections.iter().for_each(|connection| connection.wire.borrow_mut().travel(rng));
        if self.state == State::Frozen {
            return;
        }
        rng.shuffle(&mut self.connections);
        for at in 0..self.connections.len() {
            let most = if rng.u8(..3) == 0 { rng.usize(..4) } else { usize::MAX };
            for _ in 0..most {
                let Some(words) = self.connections[at].next_request(now) else { break };
                if let Some(reply) = self.serve(at, words, now) {
                    self.connections[at].wire.borrow_mut().to_proxy.send(&reply);
                }
            }
        }
        self.connections.retain(|connection| !connection.is_killed);
    }

    /// `None` for a command that blocks.
    fn serve(&mut self, at: usize, words: Vec<String>, now: Timestamp) -> Option<Reply> {
        let (refusal, connection) = (self.refusal(&words), &mut self.connections[at]);
        Some(match (words[0].as_str(), &mut connection.transaction, refusal) {
            ("MULTI", transaction, _) => {
                *transaction = Some(Default::default());
                reply::OK
            }
            ("DISCARD", transaction, _) => {
                transaction.take().map_or(reply::error("ERR DISCARD without MULTI"), |_| reply::OK)
            }
            ("EXEC", transaction, _) => match transaction.take() {
                None => reply::error("ERR EXEC without MULTI"),
                Some((_, true)) => {
                    reply::error("EXECABORT Transaction discarded because of previous errors.")
                }
                Some((queued, false)) => match queued.iter().find_map(|words| self.refusal(words)) {
                    Some(cause) => reply::aborted(&cause),
                    None => array(queued.iter().map(|words| self.execute(at, words))),
                },
            },
            (_, transaction, Some(refusal)) => {
                transaction.iter_mut().for_each(|(_, is_spoiled)| *is_spoiled = true);
                refusal
            }
            (_, Some((queued, _)), None) => {
                queued.push(words);
                reply::QUEUED
            }
            // The lists are always empty.
            ("BLPOP", None, None) => {
                connection.blocked_until = Some(now + Duration::from_secs_f64(words[2].parse().unwrap()));
                return None;
            }
            (_, None, None) => self.execute(at, &words),
        })
    }

    fn refusal(&self, words: &[String]) -> Option<Reply> {
        let writes = ["APPEND", "MSET", "BLPOP"].contains(&words[0].as_str());
        let uses_data = writes || ["GET", "MGET", "PING"].contains(&words[0].as_str());
        Some(reply::error(match self.state {
            State::Busy => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            State::Loading if uses_data => "LOADING Redis is loading the dataset in memory",
            State::Full if writes => "OOM command not allowed when used memory > 'maxmemory'.",
            _ if writes && self.is_replica => "READONLY You can't write against a read only replica.",
            _ => return None,
        }))
    }

    fn execute(&mut self, at: usize, words: &[String]) -> Reply {
        let role = if self.is_replica { "slave" } else { "master" };
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["GET", key] => self.value(key),
            ["MGET", ref keys @ ..] => array(keys.iter().map(|key| self.value(key))),
            ["APPEND", key, number] => {
                self.apply((key.to_owned(), number.parse().ok()));
                reply::integer(number.parse::<u32>().unwrap())
            }
            ["MSET", ref pairs @ ..] => {
                pairs.chunks(2).for_each(|pair| self.apply((pair[0].to_owned(), pair[1].parse().ok())));
                reply::OK
            }
            ["INFO", ..] => reply::bulk(format!(
                "run_id:{}\r\nrole:{role}\r\nloading:{}\r\nmaster_link_status:up\r\nmaster_replid:history\r\n\
                 master_repl_offset:{offset}\r\nslave_repl_offset:{offset}\r\n",
                self.run_id(),
                u8::from(self.state == State::Loading),
                offset = self.changes.len(),
            )),
            ["ROLE"] => array([reply::bulk(role), reply::integer(self.changes.len()), array([])]),
            ["CLIENT", "ID"] => reply::integer(self.connections[at].id),
            ["CLIENT", "KILL", "ID", _] if self.ignores_kills => reply::integer(1),
            ["CLIENT", "KILL", "ID", id] => self.with_connection(id, |connection| {
                connection.is_killed = true;
                connection.wire.borrow_mut().reset();
            }),
            ["CLIENT", "UNBLOCK", id, _] => self.with_connection(id, |connection| {
                if connection.blocked_until.take().is_some() {
                    let error = reply::error("UNBLOCKED client unblocked via CLIENT UNBLOCK");
                    connection.wire.borrow_mut().to_proxy.send(&error);
                }
            }),
            ["CLIENT", "SETNAME", _] | ["SELECT", _] | ["HELLO", _] | ["UNWATCH"] => reply::OK,
            ["ACL", "USERS"] => array([]),
            ["COMMAND", "INFO", name] => array([array([reply::bulk(name)])]),
            ["PING"] => reply::PONG,
            _ => panic!("the model does not know {words:?}"),
        }
    }

    fn with_connection(&mut self, id: &str, act: impl FnOnce(&mut Connection)) -> Reply {
        let found = self.connections.iter_mut().find(|connection| connection.id.to_string() == id);
        reply::integer(found.map(act).iter().count())
    }

    /// The key's name, then its numbers.
    fn value(&mut self, key: &str) -> Reply {
        let numbers = self.data.get(key).into_iter().flatten().map(|number| format!(" {number}"));
        let mut text = key.to_owned() + &numbers.collect::<String>();
        if key.starts_with("large") {
            text += &" ".repeat(LARGE - text.len());
            self.large_bytes += LARGE;
        }
        reply::build(|out| write::bulk(out, text))
    }
}

impl Connection {
    fn next_request(&mut self, now: Timestamp) -> Option<Vec<String>> {
        let wire = &mut *self.wire.borrow_mut();
        if self.blocked_until.take_if(|until| now >= *until).is_some() {
            wire.to_proxy.send(b"*-1\r\n");
        }
        let mut scanner = RequestScanner::default();
        let may_run = !self.is_killed && self.blocked_until.is_none();
        let Some((len, args)) =
            scanner.scan(&wire.from_proxy.arrived, Limits::NONE).unwrap().filter(|_| may_run)
        else {
            if wire.from_proxy.has_ended {
                (self.is_killed, wire.is_cut) = (true, false);
                wire.reset();
            }
            return None;
        };
        let words = args.from(0).map(|word| String::from_utf8(word.to_vec()).unwrap()).collect();
        wire.from_proxy.arrived.drain(..len);
        Some(words)
    }
}

fn array(items: impl IntoIterator<Item = Reply>) -> Reply {
    let items: Vec<_> = items.into_iter().collect();
    merge::array(items.iter().map(|item| &item[..]).collect())
}
