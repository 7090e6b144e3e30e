//! The servers that keyway dials: the nodes, etcd and Sentinels.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use percent_encoding::percent_decode_str;

use super::document::{Field, Table, beside};
use super::settings::{Backend, Durability, Etcd, Failover, ReadFrom, RewriteConfig, State};
use super::{access, values};
use crate::net::{Credentials, Secret, TlsClient};
use crate::topology::Address;

pub const MAX_DB: u64 = i32::MAX as u64;

/// `[backend]`, with what the nodes' URLs add to it. All nodes share one login, database and TLS.
pub struct Nodes {
    credentials: Option<Credentials>,
    db: Option<u32>,
    secure: Option<bool>,
    tls: Option<TlsClient>,
    timeout: Duration,
    read_from: ReadFrom,
}

impl Nodes {
    pub fn new(table: &Table) -> Result<Nodes> {
        let read_from = [("master", ReadFrom::Master), ("replica", ReadFrom::Replica)];
        let timeout = table.get("timeout", |field| field.parse(values::positive_duration))?;
        Ok(Nodes {
            credentials: access::credentials(table, "")?,
            db: table.get("db", |field| field.number(0..=MAX_DB))?,
            secure: None,
            tls: access::tls_client(&table.table("tls")?)?,
            timeout: timeout.unwrap_or(Duration::from_secs(10)),
            read_from: table.get("read_from", |field| field.one_of(&read_from))?.unwrap_or(ReadFrom::Master),
        })
    }

    /// Reads `host:port` or `redis[s]://[[user]:password@]host[:port][/db]`.
    pub fn address(&mut self, text: &str) -> Result<Address, &'static str> {
        let Some((scheme, rest)) = text.split_once("://") else { return text.parse() };
        let secure = match scheme.to_ascii_lowercase().as_str() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(r#"expected "host:port", or a redis:// or rediss:// URL"#),
        };
        let (login, rest) = rest.rsplit_once('@').map_or((None, rest), |(login, rest)| (Some(login), rest));
        let (host, db) = rest.split_once('/').unwrap_or((rest, ""));
        if rest.contains('?') {
            return Err("a URL takes no options after `?`; set them under [backend]");
        }
        let address = format!("redis://{host}").parse()?;
        let db = Some(db).filter(|db| !db.is_empty()).map(str::parse).transpose();
        let db = db.map_err(|_| "only the number of a database may follow the port")?;
        if !agree(&mut self.credentials, login.map(url_login).transpose()?) {
            Err("all nodes share one login, and this one differs; set it once, under [backend]")
        } else if !agree(&mut self.db, db) {
            Err("clients start in one database on all nodes, and this one differs; set `db` under [backend]")
        } else if !agree(&mut self.secure, Some(secure)) {
            Err(
                "either all nodes use TLS or none; write every URL with redis://, or every one with rediss://",
            )
        } else {
            Ok(address)
        }
    }

    pub fn into_backend(self) -> Backend {
        Backend {
            credentials: self.credentials,
            db: self.db.unwrap_or(0),
            timeout: self.timeout,
            read_from: self.read_from,
            tls: self.tls.or_else(|| (self.secure == Some(true)).then(TlsClient::default)),
        }
    }
}

/// Reads one node's address or URL: the address, the login, and whether it asks for TLS.
pub fn node_url(text: &str) -> Result<(Address, Option<Credentials>, bool), &'static str> {
    let (timeout, read_from) = (Duration::ZERO, ReadFrom::Master);
    let mut node = Nodes { credentials: None, db: None, secure: None, tls: None, timeout, read_from };
    Ok((node.address(text.trim())?, node.credentials, node.secure == Some(true)))
}

fn url_login(login: &str) -> Result<Credentials, &'static str> {
    let decode = |text| match percent_decode_str(text).decode_utf8() {
        Ok(text) => Ok(Some(text.into_owned()).filter(|text| !text.is_empty())),
        Err(_) => Err("the login in this URL is not UTF-8; write `%` as `%25`"),
    };
    // As for redis-cli, a lone word is the password.
    let (username, password) = login.split_once(':').unwrap_or(("", login));
    let password = decode(password)?.ok_or("the password in this URL is empty")?;
    Ok(Credentials { username: decode(username)?, password: Secret::new(password) })
}

/// Records `new`, unless it contradicts what is `known`.
fn agree<T: PartialEq>(known: &mut Option<T>, new: Option<T>) -> bool {
    match (&known, new) {
        (Some(known), Some(new)) => *known == new,
        (None, new) => {
            *known = new;
            true
        }
        (Some(_), None) => true,
    }
}

/// The items of a list of addresses. Commas separate too, so that one variable can hold them all.
pub fn addresses<'a>(
    table: &Table<'a>,
    key: &str,
    mut parse: impl FnMut(&str) -> Result<Address, &'static str>,
) -> Result<Vec<(Address, Field<'a>)>> {
    let mut found = Vec::new();
    for field in table.items(key) {
        let text = field.text()?;
        // In a URL with a login, a comma may be part of the password.
        let separates = |c| c == ',' && (!text.contains('@') || text.matches("://").count() > 1);
        for part in text.split(separates).map(str::trim).filter(|part| !part.is_empty()) {
            found.push((parse(part).map_err(|problem| field.error(problem))?, field.clone()));
        }
    }
    Ok(found)
}

pub fn default_state_file(config_file: &Path) -> PathBuf {
    beside(config_file, "keyway.state.json")
}

pub fn state(table: &Table, config_file: &Path) -> Result<State> {
    let Some(etcd) = table.field("etcd") else {
        let for_etcd = ["prefix", "username", "password", "password_file", "tls"];
        if let Some(field) = for_etcd.iter().find_map(|key| table.field(key)) {
            return Err(field.error("this applies to etcd; set `etcd` too, or remove it"));
        }
        let default = || default_state_file(config_file);
        return Ok(State::File(table.get("file", Field::path)?.unwrap_or_else(default)));
    };
    if let Some(file) = table.field("file") {
        return Err(file.error("the state is kept either in `file` or in `etcd`; keep one of them"));
    }
    let tls = access::tls_client(&table.table("tls")?)?;
    let mut secure = tls.is_some().then_some(true);
    let endpoints = addresses(table, "etcd", |text| etcd_endpoint(text, &mut secure))?;
    if endpoints.is_empty() {
        return Err(etcd.error(r#"expected at least one endpoint, such as "http://127.0.0.1:2379""#));
    }
    let prefix = table.get("prefix", Field::text)?.unwrap_or_else(|| "/keyway".to_owned());
    Ok(State::Etcd(Etcd {
        endpoints: endpoints.into_iter().map(|(address, _)| address).collect(),
        prefix,
        credentials: access::credentials(table, "")?,
        tls: tls.or_else(|| (secure == Some(true)).then(TlsClient::default)),
    }))
}

fn etcd_endpoint(text: &str, secure: &mut Option<bool>) -> Result<Address, &'static str> {
    const SHAPE: &str = r#"expected "http://host:port" or "https://host:port""#;
    let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
    let uses_tls = match scheme.to_ascii_lowercase().as_str() {
        "" => None,
        "http" => Some(false),
        "https" => Some(true),
        _ => return Err(SHAPE),
    };
    if rest.contains('@') {
        Err("an endpoint takes no login; set `username` and `password` under [state]")
    } else if !agree(secure, uses_tls) {
        Err("with [state.tls] or one https:// endpoint, every endpoint must be https://")
    } else {
        rest.trim_end_matches('/').parse().map_err(|_| SHAPE)
    }
}

pub fn failover(table: &Table) -> Result<Failover> {
    let sentinel = |text: &str| match text.contains('@') {
        true => Err("an address takes no login; set `sentinel_password` under [failover]"),
        false => text.parse(),
    };
    let durability = [("async", Durability::Async), ("replicated", Durability::Replicated)];
    let rewrite =
        [("auto", RewriteConfig::Auto), ("always", RewriteConfig::Always), ("never", RewriteConfig::Never)];
    let down_after = table.get("down_after", |field| field.parse(values::positive_duration))?;
    Ok(Failover {
        enabled: table.get("enabled", Field::flag)?.unwrap_or(true),
        sentinels: addresses(table, "sentinels", sentinel)?.into_iter().map(|(address, _)| address).collect(),
        sentinel_credentials: access::credentials(table, "sentinel_")?,
        down_after: down_after.unwrap_or(Duration::from_secs(2)),
        hold: table.get("hold", |field| field.parse(values::duration))?.unwrap_or(Duration::from_secs(10)),
        durability: table.get("durability", |field| field.one_of(&durability))?.unwrap_or(Durability::Async),
        min_replicas: table.get("min_replicas", |field| field.number(0..=1000))?.unwrap_or(0),
        require_full_coverage: table.get("require_full_coverage", Field::flag)?.unwrap_or(false),
        rewrite_config: table
            .get("rewrite_config", |field| field.one_of(&rewrite))?
            .unwrap_or(RewriteConfig::Auto),
    })
}
