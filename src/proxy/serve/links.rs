//! Writes a link's requests and matches each reply to the entry at the head of its queue.

use bytes::Bytes;

use crate::net::NodeError;
use crate::proxy::io::{Batch, Frame};
use crate::proxy::rules::reply;
use crate::proxy::state::{Duty, Entry, Fault, LinkKey, Purpose, Source, Ticket, Worker};
use crate::resp::{Value, is_error};

impl Worker {
    #[inline]
    pub(super) fn flush_link(&mut self, key: LinkKey) {
        let Some(link) = self.links.get_mut(key) else { return };
        link.due = false;
        if let Some(fault) = link.fault.take() {
            return self.close_link(key, fault);
        }
        if self.gather(key) {
            return;
        }
        let link = &mut self.links[key];
        link.last_write = self.now;
        let (was_full, before) = (link.stream.awaits_room(), link.output.written());
        if let Err(error) = link.output.flush(&mut link.stream, self.poll.registry()) {
            // What the node said before it closed may answer requests, or name the cause.
            link.stream.assume_readable();
            self.read_link(key);
            if self.links.get_mut(key).is_some() {
                self.close_link(key, Fault::broken(error));
            }
        } else if link.forsaken && link.output.is_empty() {
            link.stream.finish();
        } else if was_full && link.output.written() > before {
            link.progress = self.now;
        }
    }

    /// Has the link closed at the end of the turn. Nothing more is queued on it or taken from it.
    pub fn fail_link(&mut self, key: LinkKey, fault: Fault) {
        let link = self.link_due(key);
        link.obstacles += 1;
        link.fault.get_or_insert(fault);
    }

    #[inline]
    pub(super) fn read_link(&mut self, key: LinkKey) {
        let Some(link) = self.links.get_mut(key).filter(|link| link.fault.is_none()) else { return };
        if link.stream.is_readable() {
            let known = link.input.len();
            let (batch, read) =
                link.input.read(&mut link.stream, &mut self.spare.link_scratch, link.scanner.wanted());
            if batch.bytes().len() > known {
                link.progress = self.now;
            }
            let mut used = 0;
            let taken = self.take_replies(key, &batch, &mut used);
            self.links[key].input.keep(batch, used, &mut self.spare.link_scratch);
            let ended = |error: std::io::Error| match error.kind() {
                std::io::ErrorKind::UnexpectedEof => Fault::broken("its node closed the connection"),
                _ => Fault::broken(error),
            };
            if let Err(fault) = taken.and(read.map_err(ended)) {
                return self.close_link(key, fault);
            }
        }
        let link = &mut self.links[key];
        if link.entries.is_empty() {
            link.distance = link.distance.min(self.now.micros_since(link.last_write));
        }
        let stream = &link.stream;
        if stream.is_readable() {
            self.unread.push(Source::Link(key));
        }
        if stream.awaits_room() || stream.has_backlog() {
            self.link_due(key);
        }
    }

    #[inline]
    fn take_replies(&mut self, key: LinkKey, batch: &Batch, used: &mut usize) -> Result<(), Fault> {
        let bytes = batch.bytes();
        loop {
            let link = &mut self.links[key];
            let Some(len) = link.scanner.scan(&bytes[*used..]).map_err(Fault::broken)? else { return Ok(()) };
            let reply = batch.frame(&bytes[*used..*used + len]);
            *used += len;
            if link.duty == Duty::Subscriptions && link.greeting.is_none() && self.take_message(key, reply) {
                continue;
            }
            let link = &mut self.links[key];
            let entry =
                link.entries.pop_front().ok_or_else(|| Fault::broken("its node sent a reply unasked"))?;
            if let Some(Entry { purpose: Purpose::Reply(later), .. }) = link.entries.get(3) {
                self.requests.prefetch(later.request);
            }
            link.owed = link.owed.saturating_sub(1);
            match entry.purpose {
                Purpose::Reply(ticket) if !is_error(&reply) && link.doubted.is_none() => {
                    link.blocks = false;
                    let shard = link.shard;
                    self.accept_reply(shard, ticket, reply);
                }
                purpose => self.take_other(key, purpose, reply)?,
            }
        }
    }

    /// Takes what a link for subscriptions gets besides the replies that its entries expect.
    #[inline(never)]
    fn take_message(&mut self, key: LinkKey, frame: Frame) -> bool {
        let link = &mut self.links[key];
        if frame[0] == b'>' {
            let shard = link.shard;
            self.hear(shard, frame);
        } else if frame.starts_with(b"-NOPERM") && memchr::memmem::find(&frame, b"'ping'").is_none() {
            link.queueing_error = Some(frame.to_vec());
        } else if let Some(error) = link.queueing_error.take()
            && let Some(Purpose::Reply(ticket)) = link.entries.front().map(|entry| entry.purpose)
        {
            // The `PING` behind a subscription that was refused.
            link.entries.pop_front();
            self.answer_with(ticket, &error);
        } else {
            return false;
        }
        true
    }

    #[inline(never)]
    fn take_other(&mut self, key: LinkKey, purpose: Purpose, reply: Frame) -> Result<(), Fault> {
        let link = &mut self.links[key];
        let shard = link.shard;
        match purpose {
            Purpose::Reply(ticket) => self.take_doubtful(key, ticket, reply),
            Purpose::Ignore => {}
            Purpose::Multi => link.queueing_error = None,
            Purpose::Queueing if is_error(&reply) => {
                _ = link.queueing_error.get_or_insert_with(|| reply.to_vec())
            }
            Purpose::Queueing => {}
            Purpose::LastId(ticket) => self.note_last_id(ticket, &reply),
            Purpose::Role => {
                return Err(Fault::Rejected { demoted: memchr::memmem::find(&reply, b"slave").is_some() });
            }
            Purpose::Kill => self.killed(shard, &reply),
            Purpose::Confirm => self.confirmed(shard, &reply)?,
            Purpose::Greeting => {
                self.greeted(key, Value::parse(&Bytes::copy_from_slice(&reply)).map_err(Fault::broken)?)?;
                self.clear_obstacle(key);
            }
            Purpose::Setup if is_error(&reply) => {
                return Err(Fault::broken(NodeError::refused(
                    String::from_utf8_lossy(&reply[1..]).trim_end(),
                )));
            }
            Purpose::Setup => self.clear_obstacle(key),
        }
        Ok(())
    }

    fn clear_obstacle(&mut self, key: LinkKey) {
        let link = &mut self.links[key];
        link.obstacles -= 1;
        if link.is_ready() {
            self.shards[link.shard].nodes[link.node].failures = 0;
        }
        match link.lessee {
            _ if !link.is_ready() => {}
            Some(client) => _ = self.client_due(client),
            None => {
                let shard = link.shard;
                self.shard_due(shard);
                self.wake_waiting();
            }
        }
    }

    /// Takes an error reply, or any reply on a link whose node has begun to turn requests away.
    fn take_doubtful(&mut self, key: LinkKey, ticket: Ticket, reply: Frame) {
        let link = &mut self.links[key];
        let (shard, blocked) = (link.shard, std::mem::take(&mut link.blocks));
        // The client was told QUEUED, so the cause has to come with the abort.
        let cause = link.queueing_error.take().filter(|_| reply.starts_with(b"-EXECABORT"));
        let abort = cause.map(|cause| [reply::ABORTED_BECAUSE, &cause[1..]].concat());
        let reply = abort.as_deref().map_or(reply, Frame::new);
        if link.doubted.is_some() || reply::turns_away(&reply) {
            self.doubt(key, ticket, reply);
        } else if (blocked && reply.starts_with(b"-UNBLOCKED client unblocked"))
            || (reply.starts_with(b"-NOSCRIPT No matching script") && self.forget_script(key, ticket))
        {
            self.retry(ticket);
        } else {
            self.accept_reply(shard, ticket, reply);
        }
    }
}
