//! Commands without keys that go to every shard, or to any one.

use bytes::Bytes;

use crate::command::{Action, Channel, Effect, Merge};
use crate::hub::{Sha, View};
use crate::proxy::rules::{Reply, info, merge, reply};
use crate::proxy::state::{
    Attempt, Call, ClientKey, Duty, Fanout, Gather, LinkKey, MASTER, RequestKey, Stop, Target, Worker,
};
use crate::resp::{Args, Info, Value, bulk, elements, write};

impl Worker {
    pub fn broadcast(&mut self, call: Call, merge: Merge) -> Attempt {
        match merge {
            Merge::ConfigSet if !self.config().clients.allow_config_set => {
                return Err(self
                    .refusal(reply::not_served(
                        call.command,
                        "it is off; see allow_config_set under [clients]",
                    ))
                    .into());
            }
            // Later requests rely on what these leave in the memory of scripts.
            Merge::ScriptLoad | Merge::ScriptFlush | Merge::ConfigSet | Merge::Kill => {
                self.take_turn(call)?
            }
            // It may have to be sent again.
            Merge::RandomKey => self.take_turn(call)?,
            _ => {}
        }
        self.with_fanout(call, |worker, fanout| {
            match &fanout.gather {
                Gather::Nodes { view, .. } if fanout.has_begun() && fanout.items() > 1 => {
                    worker.check_targets(view)?
                }
                _ => fanout
                    .aim(Gather::Nodes { merge, view: worker.view.clone() }, worker.targets(call, merge)),
            }
            let link = |worker: &mut Worker, target| worker.broadcast_link(call, merge, target);
            worker.send_to_each(call, fanout, link, |worker, link, purpose| match merge {
                // Whichever sections are asked for, these are the ones that they are made from.
                Merge::Info => worker.links[link].ask(purpose, &["INFO"]),
                _ => {
                    if merge == Merge::ScriptExists {
                        call.args.from(2).filter_map(Sha::from_hex).for_each(|sha| worker.preload(link, sha));
                    }
                    worker.links[link].forward(purpose, worker.requests[call.request].bytes.frame());
                }
            })
        })
    }

    fn targets(&self, call: Call, merge: Merge) -> Vec<Target> {
        if let Action::AnyShard(_) = call.command.action {
            return vec![Target { shard: self.any_shard(), node: MASTER }];
        }
        let nodes = |shard: usize| if merge == Merge::ConfigSet { self.shards[shard].nodes.len() } else { 1 };
        (0..self.shards.len())
            .flat_map(|shard| (0..nodes(shard)).map(move |node| Target { shard, node }))
            .collect()
    }

    fn broadcast_link(
        &mut self,
        call: Call,
        merge: Merge,
        Target { shard, node }: Target,
    ) -> Attempt<Option<LinkKey>> {
        let effect = call.command.effect;
        // Clients ask for these when they connect, which a shard that is down must not prevent.
        let optional = matches!(merge, Merge::Info | Merge::Kill | Merge::ScriptLoad | Merge::ScriptExists);
        if node >= self.shards[shard].nodes.len()
            || (optional && !self.is_reachable(shard) && self.is_reachable(self.any_shard()))
        {
            return Ok(None);
        }
        let ready =
            |worker: &mut Worker, duty| worker.ready_link(shard, node, duty).ok_or(Stop::Shard(shard));
        Ok(Some(match merge {
            // The shared link is behind the script that is to be killed.
            Merge::Kill => ready(self, Duty::Errands)?,
            Merge::Info if !self.is_reachable(shard) => return Ok(None),
            _ if node != MASTER => ready(self, Duty::Shared(self.clients[call.client].session.context))?,
            _ if optional || matches!(call.command.action, Action::AnyShard(_)) => {
                self.pass_master(shard)?;
                self.master_link(call.client, shard, effect)?
            }
            _ => {
                self.pass_gate(self.whole(shard)?, effect)?;
                self.master_link(call.client, shard, effect)?
            }
        }))
    }

    /// Whether `RANDOMKEY` has drawn keys, and yet none that counts.
    pub(super) fn must_draw_again(
        &mut self,
        client: ClientKey,
        request: RequestKey,
        view: &View,
        fanout: &Fanout,
    ) -> bool {
        const DRAWS: u8 = 32;
        let (session, request) = (&self.clients[client].session, &mut self.requests[request]);
        let mut drawn =
            fanout.replies().enumerate().filter_map(|(shard, key)| Some((shard, bulk(key)?))).peekable();
        request.failures = request.failures.saturating_add(1);
        request.failures < DRAWS
            && drawn.peek().is_some()
            && !drawn.any(|(shard, key)| session.lists(view, shard, key))
    }

    /// `replies` are in the order of the shards of `view`, for commands that list keys.
    pub(super) fn merge_nodes<'a>(
        &mut self,
        client: ClientKey,
        merge: Merge,
        args: Args,
        view: &View,
        replies: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Reply {
        let session = &self.clients[client].session;
        let protocol = session.context.protocol;
        let writes = self.table.find(args).is_some_and(|command| command.effect == Effect::Write);
        match (merge, merge::failure(replies.clone(), writes)) {
            (Merge::Info, _) => return self.info(client, args, replies),
            (Merge::Kill, failure) => return merge::killed(replies).or(failure).unwrap_or(reply::OK),
            (_, Some(error)) => return error,
            (_, None) => {}
        }
        let counts = |shard, key: &[u8]| bulk(key).is_some_and(|key| session.lists(view, shard, key));
        let first = replies.clone().next().unwrap_or(write::OK);
        match merge {
            Merge::Sum => return reply::integer(merge::sum(replies)),
            Merge::Keys => {
                let own = |(shard, reply)| {
                    elements(reply).into_iter().flatten().filter(move |key| counts(shard, key))
                };
                return merge::array(replies.enumerate().flat_map(own).collect());
            }
            Merge::RandomKey => {
                let keys: Vec<_> = replies.enumerate().filter(|(shard, key)| counts(*shard, key)).collect();
                return fastrand::choice(keys).map_or(reply::null(protocol), |(_, key)| key.to_vec().into());
            }
            Merge::ConfigGet => return merge::without_secrets(first, protocol),
            Merge::ScriptExists => return merge::scripts_exist(replies, args.len() - 2),
            Merge::ScriptLoad => self.remember_script(args.get(2)),
            Merge::ScriptFlush => self.hub.scripts.flush(),
            Merge::Same | Merge::ConfigSet | Merge::Info | Merge::Kill => {}
        }
        first.to_vec().into()
    }

    fn info<'a>(&self, client: ClientKey, args: Args, replies: impl Iterator<Item = &'a [u8]>) -> Reply {
        let values = replies.filter_map(|reply| Value::parse(&Bytes::copy_from_slice(reply)).ok());
        let nodes: Vec<_> =
            values.filter(|value| value.as_bytes().is_some()).map(|value| Info::parse(&value)).collect();
        let identity = self.identity(client);
        let sources = info::Sources {
            nodes: &nodes,
            shards: self.shards.len(),
            version: &self.view.facts.version,
            run_id: &identity.id,
            port: identity.address.port,
            uptime: self.crew.started.elapsed(),
            clients: self.crew.clients(),
            max_clients: self.config().clients.max_clients,
            channels: self.crew.census.count(Channel::Plain),
            patterns: self.crew.census.count(Channel::Pattern),
            traffic: &self.hub.metrics.traffic,
        };
        reply::text(identity.protocol, &info::render(&sources, args))
    }
}
