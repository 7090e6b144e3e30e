//! Everything that one worker thread owns. It shares no client and no link with another.

use std::collections::VecDeque;
use std::sync::Arc;

use mio::Poll;

use super::arena::{Arena, ClientKey, LinkKey, OfClient, OfLink, Source, Ticket};
use super::client::Client;
use super::job::Fanout;
use super::link::Link;
use super::moment::{Clock, Moment};
use super::request::Requests;
use super::shard::Shard;
use super::topics::Topics;
use crate::command::Table;
use crate::config::Config;
use crate::hub::{Hub, Serial, Settings, View};
use crate::metrics::Tally;
use crate::proxy::io::{Scratch, Stream};
use crate::proxy::rules::Accounts;
use crate::proxy::shared::Crew;
use crate::resp::RequestScanner;

/// One read of a client brings at most a few thousand requests.
const CLIENT_READ: usize = 64 * 1024;
const LINK_READ: usize = 256 * 1024;

pub struct Worker {
    /// Its position among the workers.
    pub number: usize,
    pub hub: Arc<Hub>,
    pub crew: Arc<Crew<Ticket>>,
    pub table: &'static Table,
    pub tally: Arc<Tally>,
    pub poll: Poll,
    pub clock: Clock,
    pub now: Moment,

    pub serial: Serial,
    /// Whether control has yet to be told that `serial` is in force.
    pub settling: bool,
    pub view: Arc<View>,
    pub settings: Arc<Settings>,
    pub accounts: Accounts,
    /// `slower_than`, in microseconds.
    pub slow: u64,
    /// When a shutdown cuts off the clients that are left.
    pub deadline: Option<Moment>,

    pub clients: Arena<OfClient, Client>,
    pub links: Arena<OfLink, Link>,
    pub requests: Requests,
    /// One for each shard of the view, in its order.
    pub shards: Vec<Shard>,
    pub topics: Topics,

    /// What has to be looked at before the turn ends.
    pub due_clients: Vec<ClientKey>,
    pub due_links: Vec<LinkKey>,
    pub due_shards: Vec<usize>,
    /// Links whose output waits for their node to answer. See `serve::gathering`.
    pub gathering: Vec<LinkKey>,
    /// Clients whose output has waited for more replies since the last tick.
    pub gathering_clients: Vec<ClientKey>,
    /// Those that had more to read than one turn allows.
    pub unread: Vec<Source>,
    /// Clients whose next request waits for a shard.
    pub waiting: Vec<ClientKey>,
    /// Clients in [`super::client::Phase::Lingering`], with their ids and since when, oldest first.
    pub lingering: VecDeque<(ClientKey, u64, Moment)>,

    pub spare: Spares,
    pub budgets: Budgets,
}

/// Buffers that are used again, so that a request allocates nothing.
pub struct Spares {
    pub client_scratch: Scratch,
    pub link_scratch: Scratch,
    pub scanner: Option<Box<RequestScanner>>,
    /// For stored requests.
    pub rescanner: Option<Box<RequestScanner>>,
    pub outputs: Vec<Vec<u8>>,
    #[expect(clippy::vec_box, reason = "the boxes move in and out of requests")]
    pub fanouts: Vec<Box<Fanout>>,
    pub merged: Vec<u8>,
    /// For each item of a split request its group, and for each shard its group.
    pub item_groups: Vec<u16>,
    pub shard_groups: Vec<u16>,
}

/// Keeps work that clients can cause at will from costing more than their requests.
#[derive(Default)]
pub struct Budgets {
    /// Keys to pass before the next is reported as possibly hot.
    pub until_sample: u32,
    /// For each family, the crossings recorded since the last tick.
    pub crossings: Vec<u8>,
    /// The slow requests logged since the last tick.
    pub slow_entries: u8,
    /// When a refusal may be logged again.
    pub next_refusal: Moment,
    /// The scripts last reported as running.
    pub reported_scripts: bool,
    pub next_sweep: Moment,
    /// A digest of the traffic at the last two sweeps.
    pub activity: [u64; 2],
}

impl Worker {
    pub fn new(number: usize, hub: Arc<Hub>, crew: Arc<Crew<Ticket>>, view: Arc<View>, poll: Poll) -> Worker {
        let settings = hub.settings();
        Worker {
            number,
            table: Table::get(),
            tally: hub.metrics.traffic.tally(),
            view,
            accounts: Accounts::new(&settings.config.clients),
            hub,
            crew,
            poll,
            clock: Clock::start(),
            now: Moment::default(),
            serial: Serial::default(),
            settling: false,
            settings,
            slow: u64::MAX,
            deadline: None,
            clients: Arena::new(),
            links: Arena::new(),
            requests: Requests::default(),
            shards: Vec::new(),
            topics: Topics::default(),
            due_clients: Vec::new(),
            due_links: Vec::new(),
            due_shards: Vec::new(),
            gathering: Vec::new(),
            gathering_clients: Vec::new(),
            unread: Vec::new(),
            waiting: Vec::new(),
            lingering: VecDeque::new(),
            spare: Spares {
                client_scratch: Scratch::new(CLIENT_READ),
                link_scratch: Scratch::new(LINK_READ),
                scanner: None,
                rescanner: None,
                outputs: Vec::new(),
                fanouts: Vec::new(),
                merged: Vec::new(),
                item_groups: Vec::new(),
                shard_groups: Vec::new(),
            },
            budgets: Budgets::default(),
        }
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.settings.config
    }

    pub fn shard_name(&self, shard: usize) -> &str {
        &self.view.topology.shards[shard].name
    }

    /// An event can outlive its socket, so it is only ever a hint.
    #[inline]
    pub fn stream_of(&mut self, source: Source) -> Option<&mut Stream> {
        match source {
            Source::Waker => None,
            Source::Client(key) => Some(&mut self.clients.get_mut(key)?.stream),
            Source::Link(key) => Some(&mut self.links.get_mut(key)?.stream),
        }
    }

    /// The client, which will be looked at before the turn ends.
    #[inline]
    pub fn client_due(&mut self, key: ClientKey) -> &mut Client {
        let client = &mut self.clients[key];
        if !client.due {
            client.due = true;
            self.due_clients.push(key);
        }
        client
    }

    /// The link, for queueing on: it will be written before the turn ends.
    #[inline]
    pub fn link_due(&mut self, key: LinkKey) -> &mut Link {
        let link = &mut self.links[key];
        if !link.due {
            link.due = true;
            self.due_links.push(key);
        }
        if link.entries.is_empty() {
            link.progress = self.now;
        }
        link
    }

    /// The shard, whose errands will be run before the turn ends.
    #[inline]
    pub fn shard_due(&mut self, position: usize) -> &mut Shard {
        let shard = &mut self.shards[position];
        if !shard.due {
            shard.due = true;
            self.due_shards.push(position);
        }
        shard
    }
}
