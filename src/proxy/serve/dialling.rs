//! Opens links, and checks that each has reached the node that the view means.

use std::io;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::hub::{Endpoint, Gate};
use crate::net::{self, Greeting};
use crate::proxy::io::Stream;
use crate::proxy::state::{Context, Duty, Fault, Link, LinkKey, MASTER, Purpose, Source, Worker};
use crate::resp::{Protocol, Value};

/// The pause after a failed attempt doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

impl Worker {
    /// The node's link for `duty` if that takes requests. Opens one if there is none.
    #[inline(always)]
    pub fn ready_link(&mut self, shard: usize, node: usize, duty: Duty) -> Option<LinkKey> {
        match self.shards[shard].nodes[node].link(duty) {
            Some(link) => self.links[link].is_ready().then_some(link),
            None => {
                self.open_link(shard, node, duty);
                None
            }
        }
    }

    #[cold]
    fn open_link(&mut self, shard: usize, node: usize, duty: Duty) {
        let context = match duty {
            Duty::Shared(context) => context,
            // There messages are pushes, which cannot be mistaken for replies.
            Duty::Subscriptions => Context { db: 0, protocol: Protocol::Resp3 },
            _ => Context::default(),
        };
        if let Some(link) = self.dial(shard, node, duty, context) {
            self.shards[shard].nodes[node].links.push((duty, link));
            if duty == Duty::Subscriptions {
                self.resubscribe(link);
            }
        }
    }

    pub(super) fn dial(
        &mut self,
        shard: usize,
        node: usize,
        duty: Duty,
        context: Context,
    ) -> Option<LinkKey> {
        let state = &self.shards[shard];
        let endpoint = state.nodes[node].endpoint.as_ref()?;
        if state.gate == Gate::Down || self.now < state.nodes[node].retry_at {
            return None;
        }
        let stream =
            self.connect(endpoint).inspect_err(|error| tracing::debug!("{}: {error}", endpoint.address));
        let stream = stream.map_err(|error| self.back_off(shard, node, &Fault::broken(error))).ok()?;
        let mut link = Link::new(stream, shard, node, duty, context, self.now);
        let purpose = format!("{}-{}", duty.name(), self.number);
        let mut opening = Vec::new();
        for _ in 0..self.settings.dialer.open(&mut opening, &purpose, context.protocol, context.db) {
            link.expect(Purpose::Greeting);
        }
        link.output.tail().append(&mut opening);
        let key = self.links.insert(link);
        self.link_due(key);
        Some(key)
    }

    fn connect(&self, endpoint: &Endpoint) -> io::Result<Stream> {
        let socket = Socket::new(Domain::for_address(endpoint.socket), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        net::tune((&socket).into())?;
        match socket.connect(&endpoint.socket.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let secure = |tls: &net::Connector| {
            let name = tls.name_of(&endpoint.address.host)?;
            rustls::ClientConnection::new(tls.config.clone(), name).map(Into::into).map_err(io::Error::other)
        };
        let tls = self.settings.dialer.tls.as_ref().map(secure).transpose()?;
        Stream::new(socket, tls, self.poll.registry(), Source::Link(self.links.next_key()).token())
    }

    pub(super) fn back_off(&mut self, shard: usize, node: usize, fault: &Fault) {
        let state = &mut self.shards[shard].nodes[node];
        state.retry_at = self.now + (FIRST_PAUSE * (1 << state.failures.min(8))).min(LONGEST_PAUSE);
        state.failures = state.failures.saturating_add(1);
        state.last_fault = fault.to_string();
        self.hub.suspect(self.shards[shard].id);
    }

    /// Takes one reply of the opening conversation, and after the last judges the node.
    pub(super) fn greeted(&mut self, key: LinkKey, reply: Value) -> Result<(), Fault> {
        let link = &mut self.links[key];
        let Some(replies) = &mut link.greeting else { return Ok(()) };
        replies.push(reply);
        if link.entries.front().is_some_and(|entry| entry.purpose == Purpose::Greeting) {
            return Ok(());
        }
        let greeting = Greeting::read(replies).map_err(Fault::broken)?;
        let (node, topology) = (&self.shards[link.shard].nodes[link.node], &self.view.topology);
        let expected = node.endpoint.as_ref().and_then(|endpoint| endpoint.run_id.as_deref());
        if expected.zip(greeting.run_id()).is_some_and(|(expected, found)| expected != found) {
            return Err(Fault::broken("another process answers at its address"));
        } else if greeting.info.get("loading") == Some("1") {
            return Err(Fault::broken("its node is loading its data"));
        } else if greeting.info.get("role").is_some_and(|role| (role == "master") != (link.node == MASTER)) {
            return Err(Fault::broken("its node has changed its role"));
        } else if greeting.fence(&topology.id).is_some_and(|fence| fence > topology.epoch) {
            return Err(Fault::broken("this proxy's topology is outdated"));
        }
        (link.client_id, link.run_id) = (greeting.client_id, greeting.run_id().map(str::to_owned));
        link.greeting = None;
        Ok(())
    }
}
