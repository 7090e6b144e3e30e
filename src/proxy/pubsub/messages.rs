//! Passes the masters' messages on to the clients that subscribe to them.

use super::PubSub;
use crate::command::Channel;
use crate::hub::{HEARTBEAT_CHANNEL, View};
use crate::proxy::buffer::Frame;
use crate::proxy::client::Clients;
use crate::resp::{Protocol, bulk, elements};

/// The database and the key that a message is about, if it is a keyspace event.
pub fn keyspace_event<'a>(channel: &'a [u8], message: &'a [u8]) -> Option<(u32, &'a [u8])> {
    let (of_key, rest) = match channel.strip_prefix(b"__key")? {
        [b's', b'p', b'a', b'c', b'e', b'@', rest @ ..] => (true, rest),
        rest => (false, rest.strip_prefix(b"event@")?),
    };
    let (db, rest) = rest.split_at(memchr::memchr(b'_', rest)?);
    let name = rest.strip_prefix(b"__:")?;
    Some((str::from_utf8(db).ok()?.parse().ok()?, if of_key { name } else { message }))
}

impl PubSub {
    /// Takes a push from the master of `shard`.
    #[inline(never)]
    pub fn deliver<J>(&self, clients: &mut Clients<J>, view: &View, shard: usize, push: Frame) {
        let mut words = elements(&push).unwrap_or_default().map_while(bulk);
        let (kind, topic, channel, message) = match [(); 4].map(|()| words.next()) {
            [Some(b"message"), Some(channel), Some(message), _] => {
                (Channel::Plain, channel, channel, message)
            }
            [Some(b"smessage"), Some(channel), Some(message), _] => {
                (Channel::Sharded, channel, channel, message)
            }
            [Some(b"pmessage"), Some(pattern), Some(channel), Some(message)] => {
                (Channel::Pattern, pattern, channel, message)
            }
            _ => return,
        };
        // Events on a shard that does not own the key are the copier's doing.
        let event = keyspace_event(channel, message);
        if channel == HEARTBEAT_CHANNEL.as_bytes()
            || event.is_some_and(|(db, key)| view.router.shard(db, key) != shard)
        {
            return;
        }
        for client in self.topics.audience(kind, topic) {
            let session = clients.session(client);
            let may_hear = match event {
                Some((_, key)) => session.sees(key),
                // Redis 8's events about hash fields name keys too, in several formats.
                None => !channel.starts_with(b"__subkey") || session.sees_all(),
            };
            if may_hear {
                let marker = if session.mode.protocol == Protocol::Resp3 { b">" } else { b"*" };
                clients.push(client, Frame::new(marker));
                clients.push(client, push.skip(1));
            }
        }
    }
}
