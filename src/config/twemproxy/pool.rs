//! What a pool's settings mean, with twemproxy's defaults.

use anyhow::{Result, anyhow, bail};

use super::yaml::{Entry, Node, Shape};
use crate::config::seed::MAX_WEIGHT;
use crate::config::{schema, values};
use crate::hash::{HashTag, KeyHash};
use crate::topology::Address;

const CARRIED: [&str; 9] =
    ["listen", "hash", "hash_tag", "distribution", "timeout", "redis", "redis_auth", "redis_db", "servers"];

/// The other settings, each with the reason that it stays behind.
const DROPPED: [(&str, &str); 9] = [
    ("auto_eject_hosts", "keyway fails over to a replica and never rehashes"),
    ("server_retry_timeout", "no server is ejected; keyway reconnects as soon as one is back"),
    ("server_failure_limit", "no server is ejected; `down_after` under [failover] says when one is down"),
    ("server_connections", "each worker pipelines on its own links, which keeps a client's order"),
    ("client_connections", "twemproxy never enforces it; `max_clients` under [clients] would"),
    ("preconnect", "keyway probes every node from the start"),
    ("backlog", "keyway asks for the largest backlog that the system allows"),
    ("tcpkeepalive", "keepalive is always on"),
    ("reuseport", "one process serves on every core"),
];

/// The dropped settings that are true or false. The others are numbers.
const FLAGS: [&str; 4] = ["auto_eject_hosts", "preconnect", "tcpkeepalive", "reuseport"];

/// A server on this port is called by its host alone, for the sake of libmemcached.
const MEMCACHED_PORT: u16 = 11211;

pub struct Pool {
    pub name: String,
    pub listen: Listen,
    /// In keyway's spelling.
    pub algorithm: &'static str,
    pub hash: &'static str,
    pub hash_tag: HashTag,
    pub timeout_ms: Option<u32>,
    pub password: Option<String>,
    pub db: Option<u32>,
    pub servers: Vec<Server>,
    pub dropped: Vec<Dropped>,
}

pub enum Listen {
    Tcp(Address),
    Unix { path: String, mode: Option<u32> },
}

pub struct Server {
    pub address: Address,
    pub weight: u32,
    pub is_named: bool,
    /// Exactly as twemproxy hashes it.
    pub ring_name: String,
}

pub struct Dropped {
    pub setting: &'static str,
    pub value: String,
    pub reason: &'static str,
}

impl Pool {
    pub fn read(pool: &Entry) -> Result<Pool> {
        let settings = pool.value.entries()?;
        let is_empty = |entry: &&Entry| entry.key != "servers" && entry.text().is_ok_and(str::is_empty);
        if let Some(empty) = settings.iter().find(is_empty) {
            return Err(
                empty.error("this is empty, which twemproxy refuses; give it a value or remove the line")
            );
        }
        let dropped = dropped(settings)?;
        let find = |key: &str| settings.iter().find(|entry| entry.key == key);
        let require = |key| find(key).ok_or_else(|| pool.error(format!("this pool has no `{key}`")));
        let number = |key| find(key).map(|entry| entry.parse(number)).transpose();

        if find("redis").map(|entry| entry.parse(flag)).transpose()? != Some(true) {
            return Err(
                pool.error("this is a memcached pool, as it lacks `redis: true`; keyway serves Redis only")
            );
        }
        let hashes = KeyHash::NAMES.map(|(name, _)| (name, name));
        let hash = find("hash").map(|entry| entry.parse(|text| values::one_of(text, &hashes)));
        let hash_tag = find("hash_tag").map(|entry| entry.parse(|text| HashTag::try_from(text.to_owned())));
        let password = find("redis_auth").map(Entry::text).transpose()?;
        let is_alone = find("servers")
            .is_some_and(|entry| matches!(&entry.value.shape, Shape::List(all) if all.len() == 1));
        let algorithm = find("distribution").map(|entry| entry.parse(|text| algorithm(text, is_alone)));
        Ok(Pool {
            name: pool.key.clone(),
            listen: require("listen")?.parse(listen)?,
            algorithm: algorithm.transpose()?.unwrap_or("ketama"),
            hash: hash.transpose()?.unwrap_or("fnv1a_64"),
            hash_tag: hash_tag.transpose()?.unwrap_or(HashTag::NONE),
            timeout_ms: number("timeout")?.filter(|&milliseconds| milliseconds > 0),
            password: password.map(str::to_owned),
            db: number("redis_db")?,
            servers: servers(require("servers")?)?,
            dropped,
        })
    }
}

/// Also refuses what twemproxy 0.5 doesn't know: in a fork it might bear on where keys are.
fn dropped(settings: &[Entry]) -> Result<Vec<Dropped>> {
    let mut dropped = Vec::new();
    for entry in settings.iter().filter(|entry| !CARRIED.contains(&entry.key.as_str())) {
        let Some(&(setting, reason)) = DROPPED.iter().find(|(setting, _)| *setting == entry.key) else {
            let known = CARRIED.into_iter().chain(DROPPED.map(|(setting, _)| setting));
            let guess =
                schema::nearest(&entry.key, known).map(|near| format!("did you mean `{near}`? Else "));
            return Err(entry.error(format!(
                "twemproxy has no such setting; {}remove it, if it has no bearing on where keys are placed",
                guess.unwrap_or_default()
            )));
        };
        // A file that twemproxy refuses is not the one that placed the keys.
        match FLAGS.contains(&setting) {
            true => entry.parse(flag).map(drop)?,
            false => entry.parse(number).map(drop)?,
        }
        dropped.push(Dropped { setting, value: entry.text()?.to_owned(), reason });
    }
    Ok(dropped)
}

fn flag(text: &str) -> Result<bool, String> {
    values::one_of(text, &[("true", true), ("false", false)])
}

fn number(text: &str) -> Result<u32, &'static str> {
    text.parse().ok().filter(|_| !text.starts_with('+')).ok_or("expected a whole number with no unit")
}

/// With one server, every distribution puts every key there.
fn algorithm(text: &str, has_one_server: bool) -> Result<&'static str, String> {
    let choices = [
        ("ketama", Some("ketama")),
        ("modula", Some("modulo")),
        ("random", has_one_server.then_some("ketama")),
    ];
    values::one_of(text, &choices)?.ok_or_else(|| {
        "`random` sends each request to any server, so there is no placement to keep; \
         start keyway on empty nodes instead"
            .to_owned()
    })
}

fn listen(text: &str) -> Result<Listen, &'static str> {
    if !text.starts_with('/') {
        return address(text).map(Listen::Tcp).ok_or(r#"expected "host:port" or "/path/to/socket [mode]""#);
    }
    Ok(match text.rsplit_once(' ') {
        Some((path, mode)) => {
            Listen::Unix { path: path.trim().to_owned(), mode: Some(values::file_mode(mode)?) }
        }
        None => Listen::Unix { path: text.to_owned(), mode: None },
    })
}

/// twemproxy writes an IPv6 address without brackets.
fn address(text: &str) -> Option<Address> {
    let (host, port) = text.rsplit_once(':')?;
    text.parse().or_else(|_| format!("[{host}]:{port}").parse()).ok()
}

fn servers(entry: &Entry) -> Result<Vec<Server>> {
    let nodes = match &entry.value.shape {
        Shape::List(nodes) if !nodes.is_empty() => nodes,
        _ => return Err(entry.error("expected a list, with `- host:port:weight` on each line")),
    };
    let mut servers: Vec<Server> = Vec::new();
    for node @ Node { line, .. } in nodes {
        let new = server(node).map_err(|problem| anyhow!("line {line}: `servers`: {problem}"))?;
        if servers.iter().any(|server| server.ring_name == new.ring_name) {
            bail!("line {line}: `servers`: there is already a server called {:?}", new.ring_name);
        } else if servers.iter().any(|server| server.address == new.address) {
            bail!(
                "line {line}: `servers`: {} is listed under two names, and keyway needs a node for each shard; \
                 point one name at a copy of that node first",
                new.address
            );
        }
        servers.push(new);
    }
    Ok(servers)
}

fn server(node: &Node) -> Result<Server> {
    let malformed = || anyhow!(r#"expected "host:port:weight" or "host:port:weight name""#);
    let Shape::Text(text) = &node.shape else { return Err(malformed()) };
    if text.starts_with('/') {
        bail!(
            "keyway reaches nodes over TCP, not unix sockets; give this one as host:port:weight, with a name"
        );
    }
    let (server, name) = text.rsplit_once(' ').map_or((text.as_str(), None), |(a, b)| (a.trim(), Some(b)));
    let (host_and_port, weight) = server.rsplit_once(':').ok_or_else(malformed)?;
    let address = address(host_and_port).ok_or_else(malformed)?;
    let weight = weight.parse().ok().filter(|&weight| (1..=MAX_WEIGHT).contains(&u64::from(weight)));
    let unnamed = match host_and_port.rsplit_once(':') {
        Some((host, _)) if address.port == MEMCACHED_PORT => host,
        _ => host_and_port,
    };
    Ok(Server {
        address,
        weight: weight.ok_or_else(|| anyhow!("a weight is a whole number from 1 to {MAX_WEIGHT}"))?,
        is_named: name.is_some(),
        ring_name: name.unwrap_or(unnamed).to_owned(),
    })
}
