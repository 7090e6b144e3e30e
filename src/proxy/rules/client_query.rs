//! The filters of `CLIENT LIST` and `CLIENT KILL`, and the line that describes a client.

use std::fmt;

use super::TrackingOptions;
use super::reply::{self, Reply};
use crate::resp::{Args, Protocol, integer};

pub struct ClientFacts<'a> {
    pub id: u64,
    pub address: String,
    pub local_address: String,
    pub fd: i32,
    pub name: &'a str,
    pub age: u64,
    pub idle: u64,
    pub blocked: bool,
    pub is_monitor: bool,
    pub is_unix: bool,
    pub db: u32,
    /// Channels, patterns and sharded channels.
    pub subscriptions: [usize; 3],
    /// The commands queued, if it is in a transaction.
    pub multi: Option<usize>,
    pub tracking: Option<&'a TrackingOptions>,
    pub multi_bytes: usize,
    pub input: usize,
    pub output: usize,
    pub command: &'a str,
    pub user: &'a str,
    pub protocol: Protocol,
    pub library: &'a str,
    pub library_version: &'a str,
}

impl ClientFacts<'_> {
    fn subscribes(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

impl fmt::Display for ClientFacts<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ClientFacts { id, address, local_address, fd, name, age, idle, db, input, output, .. } = self;
        let ClientFacts { command, user, library, library_version, subscriptions: [sub, psub, ssub], .. } =
            self;
        let tracks = |option: fn(&TrackingOptions) -> bool| self.tracking.is_some_and(option);
        let redirect = self.tracking.map_or(-1, TrackingOptions::redirection);
        let flags = [
            (self.is_monitor, "O"),
            (self.subscribes(), "P"),
            (self.multi.is_some(), "x"),
            (self.blocked, "b"),
            (tracks(|own| own.is_on), "t"),
            (tracks(|own| own.is_redirect_broken), "R"),
            (tracks(|own| own.bcast), "B"),
            (self.is_unix, "U"),
        ];
        let flags: String = flags.iter().filter(|(set, _)| *set).map(|(_, flag)| *flag).collect();
        let flags = if flags.is_empty() { "N" } else { &flags };
        let multi = self.multi.map_or(-1, |count| count as i64);
        let (multi_bytes, resp) = (self.multi_bytes, self.protocol.version());
        let total = input + multi_bytes + output;
        writeln!(
            f,
            "id={id} addr={address} laddr={local_address} fd={fd} name={name} age={age} idle={idle} flags={flags} \
             db={db} sub={sub} psub={psub} ssub={ssub} multi={multi} qbuf={input} qbuf-free=0 argv-mem=0 \
             multi-mem={multi_bytes} rbs=0 rbp=0 obl=0 oll=0 omem={output} tot-mem={total} events=r cmd={command} \
             user={user} redir={redirect} resp={resp} lib-name={library} lib-ver={library_version}"
        )
    }
}

enum Filter {
    Ids(Vec<u64>),
    Address(Vec<u8>),
    LocalAddress(Vec<u8>),
    User(Vec<u8>),
    Subscribes(bool),
    OlderThan(u64),
    /// Masters and replicas are never keyway's clients.
    Nobody,
}

/// What is done to the clients that are selected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAction {
    List,
    Kill,
    Unblock { error: bool },
}

pub struct ClientQuery {
    pub action: ClientAction,
    pub asker: u64,
    spares_asker: bool,
    filters: Vec<Filter>,
}

impl ClientQuery {
    pub fn parse(args: Args, asker: u64) -> Result<ClientQuery, Reply> {
        let kills = args.is(1, "kill");
        let action = if kills { ClientAction::Kill } else { ClientAction::List };
        let mut query = ClientQuery { action, asker, spares_asker: kills, filters: Vec::new() };
        let positive = |word: &[u8]| integer(word).filter(|&number| number > 0).map(|number| number as u64);
        if args.is(1, "unblock") {
            if args.len() > 3 && !args.is(3, "timeout") && !args.is(3, "error") {
                return Err(reply::error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"));
            }
            query.action = ClientAction::Unblock { error: args.is(3, "error") };
            query.filters.push(Filter::Ids(vec![integer(args.get(2)).ok_or(reply::NOT_AN_INTEGER)? as u64]));
        } else if Self::is_old_kill(args) {
            (query.spares_asker, query.filters) = (false, vec![Filter::Address(args.get(2).to_vec())]);
        } else if !kills && args.len() > 3 && args.is(2, "id") {
            let ids: Option<_> = args.from(3).map(|word| Some(integer(word)? as u64)).collect();
            query.filters.push(Filter::Ids(ids.ok_or_else(|| reply::error("ERR Invalid client ID"))?));
        } else if args.len() % 2 == 1 {
            return Err(reply::SYNTAX);
        } else {
            for at in (2..args.len()).step_by(2) {
                let value = args.get(at + 1);
                let filter = match (&args.get(at).to_ascii_lowercase()[..], &value.to_ascii_lowercase()[..]) {
                    (b"id", _) => Filter::Ids(vec![
                        positive(value)
                            .ok_or_else(|| reply::error("ERR client-id should be greater than 0"))?,
                    ]),
                    (b"addr", _) => Filter::Address(value.to_vec()),
                    (b"laddr", _) => Filter::LocalAddress(value.to_vec()),
                    (b"user", _) => Filter::User(value.to_vec()),
                    (b"maxage", _) => Filter::OlderThan(positive(value).ok_or(reply::NOT_AN_INTEGER)?),
                    (b"type", kind @ (b"normal" | b"pubsub")) => Filter::Subscribes(kind == b"pubsub"),
                    (b"type", b"master" | b"primary" | b"slave" | b"replica") => Filter::Nobody,
                    (b"type", _) => {
                        return Err(reply::error(
                            [b"ERR Unknown client type '", reply::quote(value, 128), b"'"].concat(),
                        ));
                    }
                    (b"skipme", answer @ (b"yes" | b"no")) => {
                        query.spares_asker = answer == b"yes";
                        continue;
                    }
                    _ => return Err(reply::SYNTAX),
                };
                query.filters.push(filter);
            }
        }
        Ok(query)
    }

    /// `CLIENT KILL host:port`, which answers `OK` and not a count.
    pub fn is_old_kill(args: Args) -> bool {
        args.is(1, "kill") && args.len() == 3
    }

    /// The users that it names.
    pub fn users(&self) -> impl Iterator<Item = &[u8]> {
        self.filters
            .iter()
            .filter_map(|filter| if let Filter::User(name) = filter { Some(&name[..]) } else { None })
    }

    pub fn selects(&self, client: &ClientFacts) -> bool {
        !(self.spares_asker && client.id == self.asker)
            && self.filters.iter().all(|filter| match filter {
                Filter::Ids(ids) => ids.contains(&client.id),
                Filter::Address(address) => address == client.address.as_bytes(),
                Filter::LocalAddress(address) => address == client.local_address.as_bytes(),
                Filter::User(user) => user == client.user.as_bytes(),
                Filter::Subscribes(subscribes) => *subscribes == client.subscribes(),
                Filter::OlderThan(age) => client.age >= *age,
                Filter::Nobody => false,
            })
    }
}
