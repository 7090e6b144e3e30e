//! What the decisions are given, and what they ask for.

use std::fmt;
use std::time::{Duration, Instant, SystemTime};

use super::update::Update;
use crate::config::{self, Durability};
use crate::control::health::{Report, ShardSnapshot};
use crate::control::nodes::sentinel::Named;
use crate::control::state::Tally;
use crate::store::OperationId;
use crate::topology::Address;

/// All that a decision about one shard may depend on.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub now: Instant,
    /// For the times that are stored.
    pub unix_time: Duration,
    pub snapshot: ShardSnapshot<'a>,
    pub settings: &'a config::Failover,
    pub tally: Tally,
    pub named: Option<&'a Named>,
}

impl Situation<'_> {
    /// Whether keyway sets the nodes' roles, rather than following those who do.
    pub fn manages(&self) -> bool {
        manages(self.settings) && !self.snapshot.shard.in_cluster
    }

    /// Whether keyway may change a node unasked.
    pub fn is_automatic(&self) -> bool {
        self.manages() && !self.snapshot.record.frozen
    }

    pub fn is_replicated(&self) -> bool {
        self.settings.durability == Durability::Replicated
    }

    pub fn is_cancelled(&self, operation: OperationId) -> bool {
        self.snapshot.record.operation(operation).is_some_and(|operation| operation.cancelling)
    }

    /// Whether most of the live proxies have lost the master, and none knows it to be merely busy.
    pub fn is_voted_down(&self) -> bool {
        self.tally.majority_says_down() && self.tally.busy == 0
    }
}

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn manages(settings: &config::Failover) -> bool {
    settings.enabled && settings.sentinels.is_empty()
}

#[derive(Debug)]
pub enum Step {
    /// Nothing, until more is known.
    Wait,
    /// Wait for every proxy to settle on the record.
    Settle,
    Send(Vec<Command>),
    Inquire(Inquiry),
    Store(Box<Update>),
}

impl From<Update> for Step {
    fn from(update: Update) -> Step {
        Step::Store(Box::new(update))
    }
}

/// An order for one process. Another at its address is left alone.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Command {
    pub address: Address,
    pub run_id: String,
    pub order: Order,
}

impl Command {
    pub fn new(address: &Address, report: &Report, order: Order) -> Command {
        Command { address: address.clone(), run_id: report.run_id.clone(), order }
    }
}

/// Each is safe to repeat.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Order {
    /// Drop the link to the master and dial it again, which succeeds only if the master lives.
    Redial,
    /// Follow nobody, keep the data, and take no writes.
    Detach,
    /// Detach, but only from this upstream.
    Leave(Address),
    Promote,
    Follow(Address),
    PauseWrites,
    Unpause,
    /// Write the role to the config file, if there is one.
    Save,
}

/// Worded to follow "did not".
impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Order::Redial => f.write_str("dial its master again"),
            Order::Detach | Order::Leave(_) => f.write_str("detach"),
            Order::Promote => f.write_str("become a master"),
            Order::Follow(upstream) => write!(f, "follow {upstream}"),
            Order::PauseWrites => f.write_str("pause its writes"),
            Order::Unpause => f.write_str("resume its writes"),
            Order::Save => f.write_str("rewrite its config file"),
        }
    }
}

/// A question to a node that was replaced for its silence, and answers again.
#[derive(Debug)]
pub struct Inquiry {
    pub address: Address,
    /// How long ago the silence began.
    pub period: Duration,
}
