//! The orders that were sent lately, so that one which fails or does not help is not sent in a loop.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::step::{Command, Order, Step};
use crate::topology::Address;

const RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Attempts {
    /// The latest order to each node.
    latest: HashMap<Address, Attempt>,
    /// The nodes whose config files do not know their roles yet.
    unsaved: Vec<Command>,
}

struct Attempt {
    command: Command,
    ended: Instant,
    obeyed: bool,
}

impl Attempts {
    /// Sends those of `commands` that were not tried just now, if any.
    pub fn send(&self, commands: impl IntoIterator<Item = Command>, now: Instant) -> Option<Step> {
        let is_due = |command: &Command| self.of(command).is_none_or(|attempt| now - attempt.ended >= RETRY);
        let due: Vec<_> = commands.into_iter().filter(is_due).collect();
        (!due.is_empty()).then_some(Step::Send(due))
    }

    pub fn record(&mut self, command: &Command, obeyed: bool, now: Instant) {
        let save = Command { order: Order::Save, ..command.clone() };
        if obeyed
            && matches!(command.order, Order::Promote | Order::Follow(_))
            && !self.unsaved.contains(&save)
        {
            self.unsaved.push(save);
        }
        self.latest.insert(command.address.clone(), Attempt { command: command.clone(), ended: now, obeyed });
    }

    /// Whether the command was obeyed, if it is the latest to its node.
    pub fn outcome(&self, command: &Command) -> Option<bool> {
        self.of(command).map(|attempt| attempt.obeyed)
    }

    /// Saving syncs a file and stalls the node meanwhile, so it waits until clients are served again.
    pub fn save(&mut self) -> Option<Step> {
        (!self.unsaved.is_empty()).then(|| Step::Send(std::mem::take(&mut self.unsaved)))
    }

    /// A new stage's orders are never repeats.
    pub fn forget(&mut self) {
        self.latest.clear();
    }

    fn of(&self, command: &Command) -> Option<&Attempt> {
        self.latest.get(&command.address).filter(|attempt| attempt.command == *command)
    }
}
