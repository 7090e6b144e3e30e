//! Passes the masters' messages on to the clients that subscribe to them.

use std::str::FromStr;

use super::{PubSub, cluster};
use crate::command::Channel;
use crate::hub::{HEARTBEAT_CHANNEL, View};
use crate::proxy::buffer::Frame;
use crate::proxy::client::Clients;
use crate::proxy::handle::ClientHandle;
use crate::resp::{Protocol, bulk, elements};
use crate::topology::is_internal_key;

/// The database and the key that a message is about, if it is a keyspace event.
pub fn keyspace_event<'a>(channel: &'a [u8], message: &'a [u8]) -> Option<(u32, &'a [u8])> {
    let (kind, rest) = split(channel.strip_prefix(b"__")?, b'@')?;
    let (db, rest) = split(rest, b'_')?;
    let name = rest.strip_prefix(b"_:")?;
    let key = match kind {
        b"keyspace" | b"subkeyspace" => name,
        b"keyevent" => message,
        // Redis 8's events about hash fields. The first is never sent for a key with a line feed.
        b"subkeyspaceitem" => split(name, b'\n')?.0,
        b"subkeyspaceevent" => split(name, b'|')?.1,
        b"subkeyevent" => split(message, b':').and_then(|(length, rest)| rest.get(..number(length)?))?,
        _ => return None,
    };
    Some((number(db)?, key))
}

fn split(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, bytes).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

struct Message<'a> {
    kind: Channel,
    /// The channel or pattern that was subscribed to.
    topic: &'a [u8],
    channel: &'a [u8],
    /// The database and the key, if it is a keyspace event.
    event: Option<(u32, &'a [u8])>,
    frame: Frame<'a>,
}

impl<'a> Message<'a> {
    fn parse(frame: &'a Frame<'a>) -> Option<Message<'a>> {
        let mut words = elements(frame)?.map_while(bulk);
        let (kind, topic, channel, text) = match [(); 4].map(|()| words.next()) {
            [Some(b"message"), Some(channel), Some(text), _] => (Channel::Plain, channel, channel, text),
            [Some(b"smessage"), Some(channel), Some(text), _] => (Channel::Sharded, channel, channel, text),
            [Some(b"pmessage"), Some(pattern), Some(channel), Some(text)] => {
                (Channel::Pattern, pattern, channel, text)
            }
            _ => return None,
        };
        Some(Message { kind, topic, channel, event: keyspace_event(channel, text), frame: *frame })
    }

    /// Whether every node of a cluster sends it. A node keeps the events about its keys to itself.
    fn is_broadcast(&self) -> bool {
        self.kind != Channel::Sharded && self.event.is_none() && !self.channel.starts_with(b"__subkey")
    }

    fn send<J>(&self, clients: &mut Clients<J>, client: ClientHandle) {
        let session = clients.session(client);
        let may_hear = match self.event {
            Some((_, key)) => session.sees(key),
            // A later Redis may have events about hash fields in further formats.
            None => !self.channel.starts_with(b"__subkey") || session.sees_all(),
        };
        if may_hear {
            let marker = if session.mode.protocol == Protocol::Resp3 { b">" } else { b"*" };
            clients.push(client, Frame::new(marker));
            clients.push(client, self.frame.skip(1));
        }
    }
}

impl PubSub {
    /// Takes whatever the master of `shard` has sent.
    #[inline(never)]
    pub fn deliver<J>(&mut self, clients: &mut Clients<J>, view: &View, shard: usize, push: Frame) {
        let Some(message) = Message::parse(&push) else {
            return self.take_answer(clients, shard, &push);
        };
        // Events on a shard that does not own the key are the copier's doing.
        if message.channel == HEARTBEAT_CHANNEL.as_bytes()
            || message
                .event
                .is_some_and(|(db, key)| view.router.shard(db, key) != shard || is_internal_key(key))
        {
            return;
        }
        if cluster::repeats(view, shard) && message.is_broadcast() {
            return;
        }
        let position = self.feeds[shard].position().unwrap_or_else(|| self.next_position());
        for (client, listener) in self.topics.listeners(message.kind, message.topic) {
            // This master may have confirmed a change that another has not. What it sends from then
            // on belongs behind the reply.
            let must_wait = self.changes.is_behind(client, position)
                && (!listener.is_steady() || self.changes.holds_messages(client));
            if must_wait {
                let held = self.changes.hold(client, position, push.into());
                if held - push.len() > self.max_output {
                    clients.cut_off(client);
                }
            } else if listener.is_confirmed {
                message.send(clients, client);
            }
        }
    }

    /// Sends the messages that were waiting for the reply that the client has just got.
    pub fn release<J>(&mut self, clients: &mut Clients<J>, client: ClientHandle) {
        for held in self.changes.release(client) {
            let frame = held.frame();
            let is_wanted = |own: &Message| self.topics.is_confirmed(client, own.kind, own.topic);
            if let Some(message) = Message::parse(&frame).filter(is_wanted) {
                message.send(clients, client);
            }
        }
        let session = clients.session_mut(client);
        session.subscribed = self.counts(client) != [0; 3] || self.changes.has_any(client);
        session.subscription_bytes = self.topics.bytes(client);
    }
}
