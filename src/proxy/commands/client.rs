//! `CLIENT`, for the proxy's own connections. Each worker answers for those that it has.

use std::os::fd::AsRawFd;
use std::sync::Arc;

use crate::command::Channel;
use crate::proxy::rules::{ClientFacts, ClientQuery, Errand, Reply, merge, reply};
use crate::proxy::shared::Letter;
use crate::proxy::state::{Attempt, Call, ClientKey, Fanout, Gather, Phase, Session, Ticket, Worker};
use crate::resp::{Args, bulk};

impl Worker {
    pub(super) fn client_command(&mut self, key: ClientKey, args: Args) -> Result<Reply, Reply> {
        let client = &mut self.clients[key];
        let (protocol, session) = (client.session.context.protocol, &mut client.session);
        match &args.get(1).to_ascii_lowercase()[..] {
            b"id" => return Ok(reply::integer(client.id)),
            b"info" => return Ok(reply::text(protocol, &self.facts(key, Some("client|info")).to_string())),
            b"getname" if session.name.is_empty() => return Ok(reply::null(protocol)),
            b"getname" => return Ok(reply::bulk(&*session.name)),
            b"setname" => session.name = Session::label("Client names", args.get(2))?,
            _ if args.is(2, "lib-name") => session.library = Session::label("lib-name", args.get(3))?,
            _ if args.is(2, "lib-ver") => session.library_version = Session::label("lib-ver", args.get(3))?,
            _ => {
                return Err(reply::error(
                    [b"ERR Unrecognized option '", reply::quote(args.get(2), 128), b"'"].concat(),
                ));
            }
        }
        Ok(reply::OK)
    }

    fn facts<'a>(&'a self, key: ClientKey, command: Option<&'a str>) -> ClientFacts<'a> {
        let client = &self.clients[key];
        let session = &client.session;
        ClientFacts {
            id: client.id,
            address: client.address(),
            local_address: client.local_address(),
            fd: client.stream.socket().as_raw_fd(),
            name: &session.name,
            age: (self.now - client.connected).as_secs(),
            idle: (self.now - client.active).as_secs(),
            blocked: client.first.is_some_and(|first| self.requests[first].job.blocks()),
            db: session.context.db,
            subscriptions: [Channel::Plain, Channel::Pattern, Channel::Sharded]
                .map(|kind| self.topics.count(key, kind)),
            multi: session.transaction.as_ref().map(|transaction| transaction.queued.len()),
            input: client.input.len() + client.queued_bytes,
            output: client.output.len() + client.early_bytes,
            command: command.unwrap_or(&self.table.families()[usize::from(session.last_command.0)]),
            user: session.account.as_ref().map_or("default", |account| &account.name),
            protocol: session.context.protocol,
            library: &session.library,
            library_version: &session.library_version,
        }
    }

    pub fn query_clients(&mut self, call: Call) -> Attempt {
        self.take_turn(call)?;
        let query = Arc::new(ClientQuery::parse(call.args, self.clients[call.client].id)?);
        self.with_fanout(call, |worker, fanout| {
            fanout.start(Gather::Clients, 0);
            for other in 0..worker.crew.size() {
                let claim = Ticket { request: call.request, part: fanout.new_part() };
                worker.requests[call.request].pending += 1;
                worker.clients[call.client].flying += 1;
                worker.crew.send(other, Letter::Query { query: query.clone(), from: worker.number, claim });
            }
            Ok(())
        })
    }

    /// This worker's lines of the list, or its count of the clients that it acted on.
    pub fn answer_query(&mut self, query: &ClientQuery) -> Vec<u8> {
        let mut clients =
            self.clients.keys_where(|client| matches!(client.phase, Phase::Open | Phase::Closing));
        clients.retain(|&key| query.selects(&self.facts(key, None)));
        if query.errand == Errand::List {
            return reply::bulk(
                clients.iter().map(|&key| self.facts(key, None).to_string()).collect::<String>(),
            )
            .into();
        }
        clients.retain(|&key| {
            let client = &self.clients[key];
            match (query.errand, client.first) {
                (Errand::Unblock { .. }, None) => return false,
                (Errand::Unblock { error: true }, Some(first)) => {
                    return self
                        .interrupt(first, reply::error("UNBLOCKED client unblocked via CLIENT UNBLOCK"));
                }
                (Errand::Unblock { error: false }, Some(first)) => {
                    return self.interrupt(first, reply::null_array(client.session.context.protocol));
                }
                // It gets its reply first.
                (_, first) if client.id == query.asker => {
                    self.abandon_requests(key, first);
                    self.clients[key].phase = Phase::Closing;
                }
                _ => self.cut_off(key),
            }
            true
        });
        reply::integer(clients.len()).into()
    }

    pub(super) fn merge_clients(&self, client: ClientKey, args: Args, fanout: &Fanout) -> Reply {
        match merge::sum(fanout.replies()) {
            _ if args.is(1, "list") => {
                let lines = fanout.replies().filter_map(bulk).collect::<Vec<_>>().concat();
                reply::text(self.clients[client].session.context.protocol, &String::from_utf8_lossy(&lines))
            }
            0 if ClientQuery::is_old_kill(args) => reply::error("ERR No such client"),
            _ if ClientQuery::is_old_kill(args) => reply::OK,
            count => reply::integer(count),
        }
    }
}
