//! Commands that keyway answers itself, as the one Redis that its clients take it for.

use std::time::SystemTime;

use crate::command::Local;
use crate::hub::Sha;
use crate::net::Listen;
use crate::proxy::rules::discovery::Identity;
use crate::proxy::rules::{Reply, reply};
use crate::proxy::state::{Attempt, Call, ClientKey, Phase, Replies, Session, Worker};
use crate::resp::{Args, Protocol, integer, write};
use crate::topology::Address;

impl Worker {
    pub fn local(&mut self, call: Call, local: Local) -> Attempt {
        let Call { client, request, args, .. } = call;
        match local {
            Local::Ping | Local::Echo | Local::Ok => {}
            Local::ClientReply => {
                let replies = &mut self.clients[client].session.replies;
                *replies = match &args.get(2).to_ascii_lowercase()[..] {
                    b"on" => Replies::On,
                    b"skip" if *replies != Replies::Off => Replies::SkipNext,
                    b"skip" | b"off" => Replies::Off,
                    _ => return Err(reply::SYNTAX.into()),
                };
                self.requests[request].silent = *replies != Replies::On;
            }
            // The others change the session that earlier requests run in, or report on those requests.
            _ => self.take_turn(call)?,
        }
        match local {
            Local::Quit => {
                self.abandon_requests(client, Some(request));
                self.clients[client].phase = Phase::Closing;
            }
            Local::Reset => self.requests[request].silent = false,
            _ => {}
        }
        Err(self.answer_locally(client, local, args).into())
    }

    pub(super) fn answer_locally(&mut self, client: ClientKey, local: Local, args: Args) -> Reply {
        let session = &self.clients[client].session;
        match local {
            Local::Ok | Local::Quit | Local::ClientReply => reply::OK,
            Local::Ping if args.len() > 2 => reply::error("ERR wrong number of arguments for 'ping' command"),
            Local::Ping if session.subscribed && session.context.protocol == Protocol::Resp2 => {
                reply::build(|out| write::command(out, &[b"pong", args.get(1)]))
            }
            Local::Ping if args.len() == 1 => reply::PONG,
            Local::Ping | Local::Echo => reply::bulk(args.get(1)),
            Local::Time => {
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                reply::build(|out| {
                    write::command(out, &[now.as_secs().to_string(), now.subsec_micros().to_string()])
                })
            }
            Local::Role => Reply::Borrowed(b"*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n"),
            Local::WhoAmI => reply::bulk(session.account.as_ref().map_or("", |account| &account.name)),
            Local::Auth => self.auth(client, args).unwrap_or_else(|error| error),
            Local::Hello => self.hello(client, args).unwrap_or_else(|error| error),
            Local::Select => self.database(args).map_or_else(
                |error| error,
                |db| {
                    self.clients[client].session.context.db = db;
                    reply::OK
                },
            ),
            Local::Unwatch => {
                self.unwatch(client);
                reply::OK
            }
            Local::Reset => {
                self.end_session(client);
                let (fresh, session) = (self.new_session(), &mut self.clients[client].session);
                let Session { library, library_version, .. } = std::mem::replace(session, fresh);
                (session.library, session.library_version) = (library, library_version);
                Reply::Borrowed(b"+RESET\r\n")
            }
            Local::Client => self.client_command(client, args).unwrap_or_else(|error| error),
            Local::Cluster => self.identity(client).cluster(args),
            Local::Sentinel => self.identity(client).sentinel(args),
            Local::PubSub => self.count_subscribers(args),
            Local::SlowLog => self.crew.slowlog.answer(args),
        }
    }

    /// The database that a `SELECT` names.
    pub(super) fn database(&self, args: Args) -> Result<u32, Reply> {
        let number = integer(args.get(1)).ok_or(reply::NOT_AN_INTEGER)?;
        let known = u32::try_from(number).ok().filter(|&db| db < self.view.facts.databases);
        known.ok_or_else(|| reply::error("ERR DB index is out of range"))
    }

    fn auth(&mut self, client: ClientKey, args: Args) -> Result<Reply, Reply> {
        let account = match args.len() {
            2 => self.accounts.log_in(None, args.get(1))?,
            3 => self.accounts.log_in(Some(args.get(1)), args.get(2))?,
            _ => return Err(reply::SYNTAX),
        };
        self.clients[client].session.account = Some(account);
        Ok(reply::OK)
    }

    fn hello(&mut self, key: ClientKey, args: Args) -> Result<Reply, Reply> {
        let client = &mut self.clients[key];
        let protocol = match args.from(1).next().map(integer) {
            None => client.session.context.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(reply::error("NOPROTO unsupported protocol version")),
            Some(None) => return Err(reply::error("ERR Protocol version is not an integer or out of range")),
        };
        let (mut login, mut name, mut at) = (None, None, 2);
        while at < args.len() {
            if args.is(at, "auth") && at + 2 < args.len() {
                (login, at) = (Some((args.get(at + 1), args.get(at + 2))), at + 3);
            } else if args.is(at, "setname") && at + 1 < args.len() {
                (name, at) = (Some(Session::label("Client names", args.get(at + 1))?), at + 2);
            } else {
                return Err(reply::error(
                    [b"ERR Syntax error in HELLO option '", reply::quote(args.get(at), 128), b"'"].concat(),
                ));
            }
        }
        let session = &mut client.session;
        if let Some((user, password)) = login {
            session.account = Some(self.accounts.log_in(Some(user), password)?);
        } else if session.account.is_none() {
            return Err(reply::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> \
                 AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol \
                 version at the same time",
            ));
        }
        session.context.protocol = protocol;
        if let Some(name) = name {
            session.name = name;
        }
        Ok(reply::build(|out| {
            write::map(out, protocol, 7);
            ["server", "redis", "version", &self.view.facts.version, "proto"]
                .iter()
                .for_each(|word| write::bulk(out, word));
            write::integer(out, protocol.version());
            write::bulk(out, "id");
            write::integer(out, client.id);
            ["mode", "standalone", "role", "master", "modules"]
                .iter()
                .for_each(|word| write::bulk(out, word));
            write::array(out, 0);
        }))
    }

    /// How this proxy names itself to a client.
    pub(super) fn identity(&self, client: ClientKey) -> Identity<'_> {
        let (client, config) = (&self.clients[client], self.config());
        let dialled = client.stream.socket().local_addr().ok().and_then(|address| address.as_socket());
        let listening = config
            .listen
            .iter()
            .find_map(|listen| if let Listen::Tcp(address) = listen { Some(*address) } else { None });
        let address = config.announce.clone().or(dialled.or(listening).map(Address::from));
        Identity {
            address: address.unwrap_or(Address { host: "localhost".to_owned(), port: 0 }),
            id: Sha::of(self.hub.proxy_id.as_bytes()).to_string(),
            topology: &self.view.topology,
            protocol: client.session.context.protocol,
        }
    }
}
