//! Pub/sub. A script publishes on whichever shard it runs, so a worker subscribes on every master,
//! once for all its clients, and a `PUBLISH` goes to one master only.

use crate::command::{Channel, Effect};
use crate::hub::HEARTBEAT_CHANNEL;
use crate::proxy::io::Frame;
use crate::proxy::rules::{Reply, merge, reply};
use crate::proxy::state::{
    Attempt, Call, ClientKey, Duty, Gather, Job, LinkKey, MASTER, Purpose, Stop, Target, Worker,
};
use crate::resp::{Args, Protocol, bulk, elements, write};

const KINDS: [Channel; 3] = [Channel::Plain, Channel::Pattern, Channel::Sharded];

fn verb(kind: Channel, joins: bool) -> String {
    let prefix = ["", "p", "s"][kind as usize];
    format!("{prefix}{}subscribe", if joins { "" } else { "un" })
}

/// The database and the key of a keyspace event.
fn subject<'a>(channel: &'a [u8], message: &'a [u8]) -> Option<(u32, &'a [u8])> {
    let (of_key, rest) = match channel.strip_prefix(b"__key")? {
        [b's', b'p', b'a', b'c', b'e', b'@', rest @ ..] => (true, rest),
        rest => (false, rest.strip_prefix(b"event@")?),
    };
    let (db, rest) = rest.split_at(memchr::memchr(b'_', rest)?);
    let name = rest.strip_prefix(b"__:")?;
    Some((str::from_utf8(db).ok()?.parse().ok()?, if of_key { name } else { message }))
}

impl Worker {
    pub fn publish(&mut self, call: Call, kind: Channel) -> Attempt {
        // Whoever hears the message must find the writes that came before it.
        if self.clients[call.client].lanes.writes && self.shards.len() > 1 {
            return Err(Stop::Turn);
        }
        let (channel, message) = (call.args.get(1), call.args.get(2));
        let shard = subject(channel, message)
            .map_or_else(|| self.any_shard(), |(db, key)| self.view.router.shard(db, key));
        self.pass_master(shard)?;
        let link = self.master_link(call.client, shard, Effect::Publish)?;
        self.requests[call.request].job =
            Job::Publish { receivers: self.crew.census.receivers(kind, channel) };
        self.send_whole(call, link);
        Ok(())
    }

    /// Answers once every master has passed a `PING`: by then a new subscription stands, and the
    /// messages published before the request have been delivered.
    pub fn subscription(&mut self, call: Call, kind: Channel, joins: bool) -> Attempt {
        self.take_turn(call)?;
        if !self.requests[call.request].job.is_fanout() && joins {
            let limit = self.config().clients.max_request;
            if self.topics.cost(call.client, call.args.from(1)) > limit {
                return Err(reply::error(format!(
                    "ERR the subscriptions are larger than max_request, {limit} bytes"
                ))
                .into());
            }
            for name in call.args.from(1) {
                if self.topics.join(call.client, kind, name) {
                    self.tell_masters(&verb(kind, true), name);
                }
            }
        }
        let idle = self.topics.is_empty();
        self.with_fanout(call, |worker, fanout| {
            if worker.requests[call.request].pending > 0 {
                return Err(Stop::Turn);
            }
            let targets = (0..worker.shards.len()).map(|shard| Target { shard, node: MASTER }).collect();
            fanout.aim(Gather::Subscription { kind, joins }, targets);
            let link = |worker: &mut Worker, Target { shard, .. }| match idle || !worker.is_reachable(shard) {
                true => Ok(None),
                false => {
                    worker.ready_link(shard, MASTER, Duty::Subscriptions).map(Some).ok_or(Stop::Shard(shard))
                }
            };
            worker.send_to_each(call, fanout, link, |worker, link, purpose| {
                let link = &mut worker.links[link];
                if joins {
                    // Once more, so that a node that refuses it says so just before this reply.
                    link.output.push(worker.requests[call.request].bytes.frame());
                }
                link.ask(purpose, &["PING"]);
            })
        })
    }

    /// These are answered by pushes, so no entry awaits them.
    fn tell_masters(&mut self, verb: &str, name: &[u8]) {
        for shard in 0..self.shards.len() {
            if let Some(link) = self.shards[shard].nodes[MASTER].link(Duty::Subscriptions) {
                write::command(self.link_due(link).output.tail(), &[verb.as_bytes(), name]);
            }
        }
    }

    pub fn resubscribe(&mut self, link: LinkKey) {
        let link = &mut self.links[link];
        for kind in KINDS {
            let verb = verb(kind, true);
            self.topics
                .names(kind)
                .for_each(|name| write::command(link.output.tail(), &[verb.as_bytes(), name]));
        }
        link.ask(Purpose::Setup, &["PING"]);
    }

    /// Takes back the names that a node's access rules have refused.
    pub(super) fn refuse_subscription(
        &mut self,
        client: ClientKey,
        kind: Channel,
        args: Args,
        error: &[u8],
    ) -> Reply {
        for name in args.from(1) {
            if !self.topics.audience(kind, name).any(|own| own == client) {
                self.leave(client, kind, name);
            }
        }
        error.to_vec().into()
    }

    pub(super) fn confirm_subscription(
        &mut self,
        client: ClientKey,
        kind: Channel,
        joins: bool,
        args: Args,
    ) -> Reply {
        let all = if args.len() == 1 { self.topics.names_of(client, kind) } else { Vec::new() };
        let names: Vec<_> = args.from(1).chain(all.iter().map(|name| &name[..])).map(Some).collect();
        let (protocol, verb) = (self.clients[client].session.context.protocol, verb(kind, joins));
        let mut out = Vec::new();
        for name in if names.is_empty() { vec![None] } else { names } {
            write::push(&mut out, protocol, 3);
            write::bulk(&mut out, &verb);
            match name {
                Some(name) if !joins => self.leave(client, kind, name),
                Some(name) if self.topics.confirm(client, kind, name) => self.crew.census.add(kind, name),
                _ => {}
            }
            match name {
                Some(name) => write::bulk(&mut out, name),
                None => write::null(&mut out, protocol),
            }
            // Redis counts channels and patterns together, and sharded channels apart.
            let counted =
                KINDS.into_iter().filter(|own| (*own == Channel::Sharded) == (kind == Channel::Sharded));
            write::integer(&mut out, counted.map(|kind| self.topics.count(client, kind)).sum::<usize>());
        }
        self.clients[client].session.subscribed =
            KINDS.iter().any(|&kind| self.topics.count(client, kind) > 0);
        out.into()
    }

    fn leave(&mut self, client: ClientKey, kind: Channel, name: &[u8]) {
        let Some((confirmed, was_last)) = self.topics.leave(client, kind, name) else { return };
        if confirmed {
            self.crew.census.remove(kind, name);
        }
        if was_last {
            self.tell_masters(&verb(kind, false), name);
        }
    }

    pub fn unsubscribe_all(&mut self, client: ClientKey) {
        for kind in KINDS {
            self.topics.names_of(client, kind).iter().for_each(|name| self.leave(client, kind, name));
        }
    }

    /// Passes a push from a master on to those who listen for it.
    pub fn hear(&mut self, shard: usize, push: Frame) {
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
        let subject = subject(channel, message);
        if channel == HEARTBEAT_CHANNEL.as_bytes()
            || subject.is_some_and(|(db, key)| self.view.router.shard(db, key) != shard)
        {
            return;
        }
        let hears = |client: &ClientKey| {
            let session = &self.clients[*client].session;
            match subject {
                Some((_, key)) => session.sees(key),
                // Redis 8's events about hash fields name keys too, in several formats.
                None => !channel.starts_with(b"__subkey") || session.sees_all(),
            }
        };
        for client in self.topics.audience(kind, topic).filter(hears).collect::<Vec<_>>() {
            let resp3 = self.clients[client].session.context.protocol == Protocol::Resp3;
            self.deliver(client, Frame::new(if resp3 { b">" } else { b"*" }));
            self.deliver(client, push.skip(1));
        }
    }

    /// `PUBSUB`
    pub(super) fn count_subscribers(&self, args: Args) -> Reply {
        let (census, subcommand) = (&self.crew.census, args.get(1).to_ascii_lowercase());
        let kind = if subcommand.starts_with(b"shard") { Channel::Sharded } else { Channel::Plain };
        match subcommand.strip_prefix(b"shard").unwrap_or(&subcommand) {
            b"numpat" => reply::integer(census.count(Channel::Pattern)),
            b"numsub" => {
                let pair = |name| [reply::bulk(name), reply::integer(census.subscribers(kind, name))];
                let items: Vec<_> = args.from(2).flat_map(pair).collect();
                merge::array(items.iter().map(|item| &item[..]).collect())
            }
            _ if args.len() > 3 => reply::unknown_subcommand(args),
            _ => reply::build(|out| {
                write::command(out, &census.names(kind, args.from(2).next().unwrap_or(b"*")))
            }),
        }
    }
}
