//! What one request can do to its own client's tracking.

use std::time::Duration;

use super::links::OPEN_TIMEOUT;
use super::own_writes::Write;
use super::{Tracker, Tracking};
use crate::proxy::backend::Backend;
use crate::proxy::client::Clients;
use crate::proxy::handle::{ClientHandle, RequestHandle};
use crate::proxy::rules::{Reply, TrackingOptions, Wait, reply};
use crate::resp::Args;

/// Clients take a slow `PING` for a dead connection, so it does not wait long for a silent master.
const PING_TIMEOUT: Duration = Duration::from_millis(250);

pub struct TrackingClient<'a, J> {
    pub tracking: &'a mut Tracking,
    pub clients: &'a mut Clients<J>,
    pub backend: &'a mut Backend,
    pub client: ClientHandle,
    pub request: RequestHandle,
}

impl<J> TrackingClient<'_, J> {
    /// For a client that may be about to turn tracking on: opens the feeds, and has its requests noted.
    pub fn prepare(&mut self) {
        let TrackingClient { tracking, clients, backend, client, .. } = self;
        let since = tracking.serial;
        tracking.trackers.entry(*client).or_insert_with(|| Tracker { since, ..Tracker::default() });
        clients.session_mut(*client).tracking.get_or_insert_default();
        if tracking.feeds.is_empty() {
            tracking.open_feeds(clients, backend);
        }
    }

    /// For the client's first request: passes once it has been told of all changes before that request.
    pub fn catch_up(&mut self, is_ping: bool) -> Result<(), Wait> {
        let TrackingClient { tracking, clients, backend, client, .. } = self;
        let must_wait = tracking.must_wait(backend, *client);
        let Some(tracker) = tracking.trackers.get_mut(client) else { return Ok(()) };
        if tracker.awaited.is_none() {
            tracker.awaited =
                Some((tracking.round + 1, tracking.now + if is_ping { PING_TIMEOUT } else { OPEN_TIMEOUT }));
            tracking.waiting.push(*client);
            tracking.is_due = true;
        } else if !must_wait {
            tracker.awaited = None;
            tracking.release_for(clients, *client, true);
            return Ok(());
        }
        Err(Wait::Turn)
    }

    /// Runs `CLIENT TRACKING`.
    pub fn change(&mut self, args: Args) -> Result<(), Reply> {
        let TrackingClient { tracking, clients, client, request, .. } = self;
        let (off, directory) = (TrackingOptions::default(), &tracking.shared.directory);
        let old = clients.session(*client).tracking.as_deref().unwrap_or(&off);
        let new = old.changed_by(args, |id| directory.find(id).is_some())?;
        if let Some((shard, error)) = tracking.refusal().filter(|_| new.is_on) {
            return Err(reply::error(format!(
                "ERR keyway needs CLIENT TRACKING on every master, and that of shard \"{shard}\" answered {error}"
            )));
        }
        let Some(tracker) = tracking.trackers.get_mut(client) else { return Ok(()) };
        let redirect = new.redirect.map(|id| directory.find(id).ok_or(id)).transpose();
        tracker.redirect =
            redirect.map_err(|id| reply::error(format!("ERR the client {id} has just left")))?;
        // Only in a transaction can it have read already, and changes since then were not looked for.
        let has_missed = new.bcast
            && !old.is_on
            && tracker.has_read
            && tracker.last_read == clients.request(*request).serial;
        tracking.set_options(clients, *client, Some(Box::new(new)));
        if has_missed {
            tracking.invalidate(clients, *client, None, None);
        }
        Ok(())
    }

    /// Gives the request its place among the client's others. It must come before anything else is noted of it.
    #[inline]
    pub fn number_request(&mut self) {
        self.tracking.serial += 1;
        let request = self.clients.request_mut(self.request);
        (request.serial, request.is_tracked) = (self.tracking.serial, false);
    }

    /// Notes that the client may cache what this request reads of `keys`. It must come before they are read,
    /// from a master, on whichever link.
    #[inline]
    pub fn note_reads<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>, bcast: bool) {
        let TrackingClient { tracking, clients, client, request, .. } = self;
        let Some(tracker) = tracking.trackers.get_mut(client) else { return };
        let serial = clients.request(*request).serial;
        (tracker.last_read, tracker.has_read) = (serial.max(tracker.last_read), true);
        for key in keys {
            tracker.own_writes.note_read(key);
            if !bcast {
                tracking.table.note(key, *client, serial);
            }
        }
        tracking.is_due = true;
    }

    pub fn note_write(&mut self) {
        if let Some(tracker) = self.tracking.trackers.get_mut(&self.client) {
            tracker.last_write = self.clients.request(self.request).serial.max(tracker.last_write);
        }
    }

    /// Under `NOLOOP`, notes a key that this request writes.
    pub fn note_own_write(&mut self, write: &Write) {
        let TrackingClient { tracking, clients, client, request, .. } = self;
        let (Some(tracker), Some(options)) =
            (tracking.trackers.get_mut(client), &clients.session(*client).tracking)
        else {
            return;
        };
        let (key, bcast) = (write.args.get(write.position), options.bcast);
        let would_hear = match bcast {
            true => options.prefixes.iter().any(|prefix| key.starts_with(prefix)),
            false => tracking.table.get(key).is_some_and(|readers| readers.contains(*client)),
        };
        let request = clients.request_mut(*request);
        request.is_observed |=
            would_hear && tracker.own_writes.add(write, request.serial, bcast, tracking.now);
    }
}
