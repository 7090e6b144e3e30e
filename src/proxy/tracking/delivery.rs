//! Gives a client its invalidations, each behind the replies that it outdates.
//!
//! A feed is another connection than the one that brings a read's reply, so either can come first. A client
//! that got them in that order would cache the old value for good.

use std::mem;
use std::time::Duration;

use super::Tracking;
use super::changes::encode;
use crate::proxy::buffer::Frame;
use crate::proxy::client::Clients;
use crate::proxy::handle::ClientHandle;
use crate::proxy::shared::{ClientAddress, Message, Redirected};
use crate::proxy::time::Timestamp;
use crate::resp::{Protocol, bulk, elements, write};

/// How long an invalidation waits for a request that may have nothing to do with it.
const MAX_HOLD: Duration = Duration::from_millis(100);
/// Beyond this, one null invalidation replaces all that are held for a client.
const MAX_HELD_BYTES: usize = 4 << 20;

/// The invalidations that wait for a client's replies.
#[derive(Default)]
pub(super) struct Held {
    list: Vec<Invalidation>,
    bytes: usize,
    /// The client's oldest unanswered request when the list was last gone through.
    checked: u64,
}

struct Invalidation {
    /// An encoded array of names; `None` for all keys.
    keys: Option<Vec<u8>>,
    /// The serial of the last request that may have read the keys. It is always sent behind that one's reply.
    read: u64,
    /// Whether that request is known to name them. If not, and it takes long, they are sent ahead of it as well.
    is_exact: bool,
    /// The serial of the last write, which may be the cause. Redis sends its reply first.
    write: u64,
    /// When it stops waiting for requests that may not concern it; `None` after that.
    deadline: Option<Timestamp>,
}

impl Invalidation {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.keys.as_ref().map_or(0, Vec::len)
    }
}

/// The serial of the client's oldest request that has been noted and has no reply in its output.
fn oldest_unanswered<J>(clients: &Clients<J>, client: ClientHandle) -> u64 {
    clients
        .first_request(client)
        .filter(|request| !request.is_new())
        .map_or(u64::MAX, |request| request.serial)
}

impl Tracking {
    /// `read` is the serial of the client's last request for the keys, where that is known.
    pub(super) fn invalidate<J>(
        &mut self,
        clients: &mut Clients<J>,
        client: ClientHandle,
        keys: Option<&[u8]>,
        read: Option<u64>,
    ) {
        let Some(tracker) = self.trackers.get_mut(&client) else { return };
        let (is_exact, read, write) = (read.is_some(), read.unwrap_or(tracker.last_read), tracker.last_write);
        if read.max(write) < oldest_unanswered(clients, client) {
            return self.send(clients, client, keys);
        }
        let (held, deadline) = (&mut tracker.held, Some(self.now + MAX_HOLD));
        if held.list.is_empty() {
            self.holding.push(client);
        }
        let mut added = Invalidation { keys: keys.map(<[u8]>::to_vec), read, is_exact, write, deadline };
        if keys.is_none() || held.bytes > MAX_HELD_BYTES {
            let deadline = held.list.iter().filter_map(|own| own.deadline).min().or(deadline);
            added = Invalidation { keys: None, read: tracker.last_read, is_exact: false, write, deadline };
            *held = Held::default();
        }
        held.bytes += added.bytes();
        held.list.push(added);
    }

    /// Sends what no longer has to wait. Only with `by_time` does it look at those whose requests are still out.
    #[inline]
    pub fn release<J>(&mut self, clients: &mut Clients<J>, by_time: bool) {
        if !self.holding.is_empty() {
            let mut holding = mem::take(&mut self.holding);
            holding.retain(|&client| self.release_for(clients, client, by_time));
            self.holding = holding;
        }
    }

    /// True if some are left.
    pub(super) fn release_for<J>(
        &mut self,
        clients: &mut Clients<J>,
        client: ClientHandle,
        by_time: bool,
    ) -> bool {
        let Some(tracker) = self.trackers.get_mut(&client) else { return false };
        let (held, oldest) = (&mut tracker.held, oldest_unanswered(clients, client));
        if mem::replace(&mut held.checked, oldest) == oldest && oldest != u64::MAX && !by_time {
            return !held.list.is_empty();
        }
        let (is_blocked, mut due) = (clients.blocked(client).is_some(), Vec::new());
        held.list.retain_mut(|own| {
            let has_just_timed_out = own.deadline.take_if(|deadline| *deadline <= self.now).is_some();
            let is_over = own.read < oldest && (own.write < oldest || own.deadline.is_none());
            if is_over {
                held.bytes -= own.bytes();
                due.push(own.keys.take());
            } else if has_just_timed_out && (!own.is_exact || is_blocked) {
                due.push(own.keys.clone());
            }
            !is_over
        });
        let has_more = !held.list.is_empty();
        due.iter().for_each(|keys| self.send(clients, client, keys.as_deref()));
        has_more
    }

    fn send<J>(&self, clients: &mut Clients<J>, client: ClientHandle, keys: Option<&[u8]>) {
        let session = clients.session(client);
        let Some(tracker) = self.trackers.get(&client).filter(|_| session.is_tracking()) else { return };
        self.tally.tracking.invalidations.add(1);
        let Some(to) = tracker.redirect else {
            if session.mode.protocol == Protocol::Resp3 {
                push(clients, client, keys);
            }
            return;
        };
        let limited_user =
            session.account.as_ref().filter(|own| own.is_confined()).map(|own| own.name.clone());
        let from = ClientAddress { worker: self.worker, handle: client, id: clients.id(client) };
        let redirected = Redirected { from, to, limited_user, keys: keys.map(<[u8]>::to_vec) };
        if to.worker == self.worker {
            self.take_redirected(clients, &redirected);
        } else {
            self.shared.mailbox(to.worker).send(Message::Invalidation(Box::new(redirected)));
        }
    }

    pub fn take_redirected<J>(&self, clients: &mut Clients<J>, redirected: &Redirected) {
        let Redirected { from, to, limited_user, keys } = redirected;
        let account =
            clients.is_present(to.handle, to.id).then(|| clients.session(to.handle).account.as_ref());
        let may_reach =
            account.flatten().is_some_and(|own| limited_user.as_ref().is_none_or(|user| *user == own.name));
        if !may_reach && from.worker == self.worker {
            return Self::take_broken_redirect(clients, *from, to.id);
        } else if !may_reach {
            return self.shared.mailbox(from.worker).send(Message::RedirectBroken(*from, to.id));
        }
        let session = clients.session(to.handle);
        // In RESP2 only a subscriber expects messages.
        if session.mode.protocol == Protocol::Resp2 && session.subscription_bytes == 0 {
            return;
        }
        match keys.as_deref().and_then(elements).filter(|_| !session.sees_all()) {
            None => push(clients, to.handle, keys.as_deref()),
            Some(names) => {
                let seen: Vec<_> = names.filter_map(bulk).filter(|key| session.sees(key)).collect();
                if !seen.is_empty() {
                    push(clients, to.handle, Some(&encode(&seen)));
                }
            }
        }
    }

    /// Tells a client that the one with the id `target` has missed an invalidation.
    pub fn take_broken_redirect<J>(clients: &mut Clients<J>, client: ClientAddress, target: u64) {
        if !clients.is_present(client.handle, client.id) {
            return;
        }
        let session = clients.session_mut(client.handle);
        let Some(options) = session.tracking.as_mut().filter(|options| options.redirect == Some(target))
        else {
            return;
        };
        options.is_redirect_broken = true;
        if session.mode.protocol == Protocol::Resp3 {
            let mut message = b">2\r\n$21\r\ntracking-redir-broken\r\n".to_vec();
            write::integer(&mut message, target);
            clients.push(client.handle, Frame::new(&message));
        }
    }
}

fn push<J>(clients: &mut Clients<J>, client: ClientHandle, keys: Option<&[u8]>) {
    let (start, null): (&[u8], &[u8]) = match clients.session(client).mode.protocol {
        Protocol::Resp2 => (b"*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n", b"$-1\r\n"),
        Protocol::Resp3 => (b">2\r\n$10\r\ninvalidate\r\n", b"_\r\n"),
    };
    clients.push(client, Frame::new(start));
    clients.push(client, Frame::new(keys.unwrap_or(null)));
}
