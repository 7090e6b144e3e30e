//! A client that sends its requests in pipelines of any depth, and notes what it is told and when.

use std::ops::Range;

use bytes::Bytes;
use fastrand::Rng;

use super::network::Wire;
use crate::proxy::time::Timestamp;
use crate::resp::{ReplyScanner, Value, write};

#[derive(Clone, Debug)]
pub enum Operation {
    Read(Vec<String>),
    Write(Vec<String>),
    /// A write and a read of one key, between `MULTI` and `EXEC`.
    Transaction(String),
    /// A pop that times out.
    Block(String),
    Echo,
}

#[derive(Debug)]
pub struct Exchange {
    /// Unique among all clients, and rising within each.
    pub number: u32,
    pub operation: Operation,
    pub sent: Timestamp,
    pub reply: Option<(Value, Timestamp)>,
}

pub struct Client {
    pub wire: Wire,
    pub exchanges: Vec<Exchange>,
    /// The most requests that it sends without waiting.
    pub depth: usize,
    pub reads: bool,
    input: Vec<u8>,
    /// The exchanges that are sent and not answered.
    open: Range<usize>,
    /// How many replies of the first of them have come.
    replies: usize,
}

impl Exchange {
    fn commands(&self) -> Vec<Vec<String>> {
        let number = self.number.to_string();
        let commands: Vec<Vec<&str>> = match &self.operation {
            Operation::Read(keys) => {
                vec![
                    [if keys.len() > 1 { "MGET" } else { "GET" }]
                        .into_iter()
                        .chain(keys.iter().map(|key| &**key))
                        .collect(),
                ]
            }
            Operation::Write(keys) => {
                let pairs = keys.iter().flat_map(|key| [&**key, &number]);
                vec![[if keys.len() > 1 { "MSET" } else { "APPEND" }].into_iter().chain(pairs).collect()]
            }
            Operation::Transaction(key) => {
                vec![vec!["MULTI"], vec!["APPEND", key, &number], vec!["GET", key], vec!["EXEC"]]
            }
            Operation::Block(key) => vec![vec!["BLPOP", key, "0.01"]],
            Operation::Echo => vec![vec!["ECHO", &number]],
        };
        commands.iter().map(|words| words.iter().map(|word| word.to_string()).collect()).collect()
    }
}

impl Client {
    pub fn new(wire: Wire, first_number: u32, operations: Vec<Operation>, depth: usize) -> Client {
        let exchange =
            |(operation, number)| Exchange { number, operation, sent: Timestamp::START, reply: None };
        let exchanges = operations.into_iter().zip(first_number..).map(exchange).collect();
        Client { wire, exchanges, depth, reads: true, input: Vec::new(), open: 0..0, replies: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.open.start == self.exchanges.len()
    }

    pub fn run(&mut self, now: Timestamp, rng: &mut Rng) {
        let wire = &mut *self.wire.borrow_mut();
        while self.open.len() < self.depth
            && self.open.end < self.exchanges.len()
            && rng.usize(..=self.depth) > 0
        {
            let (exchange, mut bytes) = (&mut self.exchanges[self.open.end], Vec::new());
            exchange.commands().iter().for_each(|words| write::command(&mut bytes, words));
            wire.to_proxy.send(&bytes);
            (exchange.sent, self.open.end) = (now, self.open.end + 1);
        }
        wire.travel(rng);
        if self.reads {
            self.input.append(&mut wire.from_proxy.arrived);
        }
        let arrived = &mut self.input;
        while let Some(len) = ReplyScanner::default().scan(arrived).unwrap() {
            let reply = Value::parse(&Bytes::copy_from_slice(&arrived[..len])).unwrap();
            arrived.drain(..len);
            assert!(!self.open.is_empty(), "order: {reply:?} answers nothing");
            let exchange = &mut self.exchanges[self.open.start];
            self.replies += 1;
            if matches!(exchange.operation, Operation::Transaction(_)) && self.replies < 4 {
                assert_eq!(reply.as_str(), Some(if self.replies == 1 { "OK" } else { "QUEUED" }), "order");
            } else {
                (exchange.reply, self.replies, self.open.start) =
                    (Some((reply, now)), 0, self.open.start + 1);
            }
        }
    }
}
