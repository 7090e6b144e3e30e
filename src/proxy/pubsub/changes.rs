//! The requests to subscribe or unsubscribe that wait for the masters, and the messages that must
//! follow their replies.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashMap;

use super::topics::Topic;
use crate::command::Channel;
use crate::proxy::buffer::Payload;
use crate::proxy::handle::{ClientHandle, Ticket};
use crate::proxy::rules::Reply;
use crate::proxy::time::Timestamp;

pub struct Change {
    pub serial: u64,
    /// `None` once it has left.
    pub client: Option<ClientHandle>,
    pub ticket: Ticket,
    pub kind: Channel,
    pub joins: bool,
    pub names: Vec<Bytes>,
    /// Until when it waits for a master that has no link.
    pub deadline: Timestamp,
    pub refusal: Option<Reply>,
}

#[derive(Default)]
pub struct Changes {
    /// By serial. Every master answers them in this order.
    queue: VecDeque<Change>,
    backlogs: HashMap<ClientHandle, Backlog>,
}

#[derive(Default)]
struct Backlog {
    serials: VecDeque<u64>,
    /// Each with the position of its feed when it came.
    messages: Vec<(u64, Payload)>,
    bytes: usize,
}

impl Changes {
    pub fn push(&mut self, change: Change) {
        if let Some(client) = change.client {
            self.backlogs.entry(client).or_default().serials.push_back(change.serial);
        }
        self.queue.push_back(change);
    }

    pub fn first(&self) -> Option<&Change> {
        self.queue.front()
    }

    pub fn pop(&mut self) -> Option<Change> {
        let change = self.queue.pop_front()?;
        if let Some(backlog) = change.client.and_then(|client| self.backlogs.get_mut(&client)) {
            backlog.serials.pop_front();
        }
        Some(change)
    }

    pub fn has_any(&self, client: ClientHandle) -> bool {
        self.backlogs.contains_key(&client)
    }

    /// Whether a master at `position` has passed a change that the client has had no reply to.
    pub fn is_behind(&self, client: ClientHandle, position: u64) -> bool {
        let first = self.backlogs.get(&client).and_then(|backlog| backlog.serials.front());
        first.is_some_and(|&serial| serial < position)
    }

    pub fn holds_messages(&self, client: ClientHandle) -> bool {
        self.backlogs.get(&client).is_some_and(|backlog| !backlog.messages.is_empty())
    }

    /// Keeps a message back. Returns the size of all that is kept for the client.
    pub fn hold(&mut self, client: ClientHandle, position: u64, message: Payload) -> usize {
        let backlog = self.backlogs.entry(client).or_default();
        backlog.bytes += message.frame().len();
        backlog.messages.push((position, message));
        backlog.bytes
    }

    /// The messages that come before the reply to the client's next change.
    pub fn release(&mut self, client: ClientHandle) -> Vec<Payload> {
        let Some(backlog) = self.backlogs.get_mut(&client) else { return Vec::new() };
        let next = backlog.serials.front().copied();
        let due = backlog.messages.extract_if(.., |(position, _)| next.is_none_or(|next| *position <= next));
        let due: Vec<_> = due.map(|(_, message)| message).collect();
        backlog.bytes -= due.iter().map(|message| message.frame().len()).sum::<usize>();
        if next.is_none() {
            self.backlogs.remove(&client);
        }
        due
    }

    pub fn refuse(&mut self, serial: u64, error: &[u8]) {
        if let Some(change) = find(&mut self.queue, serial) {
            change.refusal.get_or_insert_with(|| error.to_vec().into());
        }
    }

    /// Refuses each of the client's changes that subscribes to `topic`.
    pub fn refuse_joins(&mut self, client: ClientHandle, (kind, name): &Topic, error: &[u8]) {
        for &serial in self.backlogs.get(&client).iter().flat_map(|backlog| &backlog.serials) {
            let change = find(&mut self.queue, serial);
            if let Some(change) =
                change.filter(|own| own.joins && own.kind == *kind && own.names.contains(name))
            {
                change.refusal.get_or_insert_with(|| error.to_vec().into());
            }
        }
    }

    /// Its changes stay in the queue, which has to give their tickets back.
    pub fn forget(&mut self, client: ClientHandle) {
        for serial in self.backlogs.remove(&client).into_iter().flat_map(|backlog| backlog.serials) {
            if let Some(change) = find(&mut self.queue, serial) {
                (change.client, change.names) = (None, Vec::new());
            }
        }
    }
}

fn find(queue: &mut VecDeque<Change>, serial: u64) -> Option<&mut Change> {
    let at = queue.binary_search_by_key(&serial, |change| change.serial).ok()?;
    queue.get_mut(at)
}
