//! Reads the whole file: the top-level keys, each table, and the rules that span tables.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use tracing::Level;

use super::backend::{self, Nodes};
use super::document::{Field, Source, Table, beside};
use super::settings::{Config, Log, LogFormat, Scripts};
use super::text::read_text;
use super::{access, seed, values};
use crate::net::Listen;
use crate::topology::CrossShard;
use crate::topology::Pin;

impl Config {
    /// Reads and checks the file, with the secrets and certificates that it names. Touches no network.
    pub fn load(path: &Path) -> Result<Config> {
        Config::parse(&read_text(path)?, path)
    }

    /// As [`Config::load`] would if `text` were the content of `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Config> {
        read(&Source { path, text, environment: &|name| std::env::var(name).ok() })
    }
}

/// The `[[pin]]` tables of `text`, read as in a config. `None` if it has no list of pins.
pub fn read_pins(text: &str, path: &Path) -> Result<Option<Vec<Pin>>> {
    let source = Source { path, text, environment: &|name| std::env::var(name).ok() };
    let document = source.parse()?;
    let tables = ["pin", "pins"].into_iter().find_map(|key| source.tables(document.get_ref(), key, "pin"));
    tables.map(|tables| tables?.iter().map(seed::pin).collect()).transpose()
}

fn read(source: &Source) -> Result<Config> {
    let document = source.parse()?;
    let root = source.root(document.get_ref())?;
    let mut warnings = Vec::new();
    let mut nodes = Nodes::new(&root.table("backend")?)?;
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let config = Config {
        listen: listeners(&root, source.path)?,
        announce: root.get("announce", |field| field.parse(str::parse))?,
        workers: root.get("workers", |field| field.number(1..=1024))?.unwrap_or_else(cores),
        drain: root.get("drain", |field| field.parse(values::duration))?.unwrap_or(Duration::from_secs(10)),
        log: log(&root.table("log")?)?,
        admin: access::admin(&root.table("admin")?)?,
        state: backend::state(&root.table("state")?, source.path)?,
        clients: access::clients(&root.table("clients")?, &mut warnings)?,
        failover: backend::failover(&root.table("failover")?)?,
        scripts: scripts(&root.table("scripts")?)?,
        placement: seed::placement(&root.table("placement")?, &mut warnings)?,
        cross_shard: root.table("placement")?.get("cross_shard", |field| field.one_of(&CrossShard::NAMES))?,
        pins: root.tables("pin")?.iter().map(seed::pin).collect::<Result<_>>()?,
        shards: seed::shards(&root.tables("shard")?, &mut nodes)?,
        backend: nodes.into_backend(),
        warnings,
    };
    ensure!(
        !config.shards.is_empty(),
        "{}: there is no shard; add one, such as\n\n[[shard]]\nname = \"a\"\nmaster = \"127.0.0.1:6379\"",
        source.path.display()
    );
    seed::check_slots(&root.tables("shard")?, &config.shards, config.placement)?;
    check_listeners(&config, &root)?;
    Ok(config)
}

fn log(table: &Table) -> Result<Log> {
    let levels = [
        ("error", Level::ERROR),
        ("warn", Level::WARN),
        ("info", Level::INFO),
        ("debug", Level::DEBUG),
        ("trace", Level::TRACE),
    ];
    let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
    Ok(Log {
        level: table.get("level", |field| field.one_of(&levels))?.unwrap_or(Level::INFO),
        format: table.get("format", |field| field.one_of(&formats))?.unwrap_or(LogFormat::Text),
    })
}

fn scripts(table: &Table) -> Result<Scripts> {
    let time_limit = table.get("time_limit", |field| field.parse(values::positive_duration))?;
    let always = table.get("run_in_keyway", |field| field.one_of(&[("auto", false), ("always", true)]))?;
    Ok(Scripts {
        time_limit: time_limit.unwrap_or(Duration::from_secs(30)),
        always_in_keyway: always.unwrap_or(false),
    })
}

fn listeners(root: &Table, config_file: &Path) -> Result<Vec<Listen>> {
    // Only text: whether the number 660 or 0o660 was meant as octal is lost in parsing.
    let mode = |field: &Field| values::file_mode(&field.text()?).map_err(|problem| field.error(problem));
    let mode = root.get("socket_mode", mode)?;
    let parse = |text: &str| {
        let path = text.strip_prefix("unix://").or(text.strip_prefix("unix:"));
        match path.or(Some(text).filter(|text| text.starts_with('/'))) {
            None => values::socket_address(text).map(Listen::Tcp),
            Some("") => Err("the socket's path is missing"),
            Some(path) => {
                let path = beside(config_file, path);
                std::os::unix::net::SocketAddr::from_pathname(&path)
                    .map_err(|_| "the path is too long for a socket; keep it under 100 bytes")?;
                Ok(Listen::Unix { path, mode })
            }
        }
    };
    let list = |field: &Field| match field.items() {
        items if items.is_empty() => Err(field.error("expected at least one address")),
        items => items.iter().map(|item| item.parse(parse)).collect(),
    };
    Ok(root.get("listen", list)?.unwrap_or_else(|| vec![Listen::Tcp((Ipv4Addr::LOCALHOST, 6380).into())]))
}

fn check_listeners(config: &Config, root: &Table) -> Result<()> {
    let may_be_exposed = config.clients.may_be_exposed();
    for (index, (listen, field)) in config.listen.iter().zip(root.items("listen")).enumerate() {
        if config.listen.iter().take(index).any(|earlier| collide(earlier, listen)) {
            return Err(field.error(format!("{listen} overlaps an earlier address in the list")));
        }
        if matches!(listen, Listen::Tcp(address) if !access::is_loopback(*address)) && !may_be_exposed {
            return Err(field.error(format!(
                "{listen} is open to other hosts; under [clients], set a `password`, or `allow_anonymous = true`"
            )));
        }
    }
    let admin = Listen::Tcp(config.admin.listen);
    if config.listen.iter().any(|listen| collide(listen, &admin)) {
        let field = root.table("admin")?.field("listen").map_or_else(|| root.require("listen"), Ok)?;
        return Err(
            field.error(format!("clients and the admin API cannot share {admin}; give one another port"))
        );
    }
    Ok(())
}

fn collide(a: &Listen, b: &Listen) -> bool {
    let covers = |a: &SocketAddr, b: &SocketAddr| a.ip().is_unspecified() && a.is_ipv4() == b.is_ipv4();
    match (a, b) {
        (Listen::Tcp(a), Listen::Tcp(b)) => {
            a.port() != 0 && a.port() == b.port() && (a == b || covers(a, b) || covers(b, a))
        }
        _ => a == b,
    }
}
