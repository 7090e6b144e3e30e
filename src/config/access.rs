//! Secrets, certificates, and who may connect: `[clients]` and `[admin]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

use super::document::{Field, Table};
use super::settings::{Admin, Clients, OnOutage, User};
use super::text::read_text;
use super::{schema, values};
use crate::command;
use crate::hash::Glob;
use crate::net::{Credentials, Secret, TlsClient, TlsServer};

/// The container's memory, or the machine's; unlimited where the system does not tell.
static MEMORY: LazyLock<usize> = LazyLock::new(|| {
    let wanted = RefreshKind::nothing().with_memory(MemoryRefreshKind::everything());
    let total = |system: System| system.cgroup_limits().map_or(system.total_memory(), |own| own.total_memory);
    let total = System::new_with_specifics(wanted).map(total).ok().filter(|&total| total > 0);
    total.and_then(|total| total.try_into().ok()).unwrap_or(usize::MAX)
});

pub fn admin(table: &Table) -> Result<Admin> {
    let listen = table.get("listen", |field| field.parse(values::socket_address))?;
    let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, 9380).into());
    let token = secret(table, "token")?;
    match &token {
        None if !is_loopback(listen) => {
            return Err(table.require("listen")?.error(format!(
                "{listen} is open to other hosts; set `token` or `token_file` under [admin], or listen on 127.0.0.1"
            )));
        }
        Some(token) if !token.expose().bytes().all(|byte| byte.is_ascii_graphic()) => {
            let field = table.field("token").map_or_else(|| table.require("token_file"), Ok)?;
            return Err(field.error("a token travels in an HTTP header; use ASCII characters and no spaces"));
        }
        _ => {}
    }
    let announce = table.get("announce", |field| field.parse(str::parse))?;
    Ok(Admin { listen, announce, token, tls: tls_server(&table.table("tls")?)? })
}

pub fn clients(table: &Table, warnings: &mut Vec<String>) -> Result<Clients> {
    let duration = |key| table.get(key, |field| field.parse(values::duration));
    let size = |key| table.get(key, |field| field.parse(values::size));
    let on_outage = [("error", OnOutage::Error), ("disconnect", OnOutage::Disconnect)];
    Ok(Clients {
        password: secret(table, "password")?,
        users: users(&table.tables("user")?, warnings)?,
        deny: commands(table, warnings)?,
        allow_anonymous: table.get("allow_anonymous", Field::flag)?.unwrap_or(false),
        allow_config_set: table.get("allow_config_set", Field::flag)?.unwrap_or(false),
        split_transactions: table.get("split_transactions", globs)?.unwrap_or_default(),
        max_clients: table.get("max_clients", |field| field.number(1..=100_000_000))?.unwrap_or(65_000),
        max_tracked_keys: table
            .get("max_tracked_keys", |field| field.number(1..=1_000_000_000))?
            .unwrap_or(1_000_000),
        idle_timeout: duration("idle_timeout")?.filter(|timeout| !timeout.is_zero()),
        max_request: size("max_request")?.unwrap_or(512 << 20),
        max_copy: size("max_copy")?.unwrap_or(1 << 30),
        max_output: size("max_output")?.unwrap_or(256 << 20),
        max_memory: size("max_memory")?.unwrap_or_else(|| *MEMORY / 2),
        login_timeout: Some(duration("login_timeout")?.unwrap_or(Duration::from_secs(10)))
            .filter(|timeout| !timeout.is_zero()),
        on_outage: table.get("on_outage", |field| field.one_of(&on_outage))?.unwrap_or(OnOutage::Error),
        slower_than: duration("slower_than")?.unwrap_or(Duration::from_millis(10)),
        tls: tls_server(&table.table("tls")?)?,
    })
}

fn users(tables: &[Table], warnings: &mut Vec<String>) -> Result<Vec<User>> {
    let mut users: Vec<User> = Vec::new();
    for table in tables {
        let field = table.require("name")?;
        let name = field.text()?;
        if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err(field.error("a user's name is one word"));
        } else if name == "default" {
            return Err(field.error("the user `default` is set by `password` under [clients]"));
        } else if users.iter().any(|user| user.name == name) {
            return Err(field.error(format!("there is already a user {name:?}")));
        }
        users.push(User {
            name,
            password: secret(table, "password")?
                .ok_or_else(|| table.error("`password` or `password_file` is missing"))?,
            read_only: table.get("read_only", Field::flag)?.unwrap_or(false),
            keys: table.get("keys", globs)?,
            channels: table.get("channels", globs)?,
            max_requests_per_second: table
                .get("max_requests_per_second", |field| field.number(1..=100_000_000))?,
            max_clients: table.get("max_clients", |field| field.number(1..=100_000_000))?,
            deny: commands(table, warnings)?,
        });
    }
    Ok(users)
}

fn commands(table: &Table, warnings: &mut Vec<String>) -> Result<Vec<String>> {
    let name = |text: &str| {
        let words: Vec<_> = text.split([' ', '|']).filter(|word| !word.is_empty()).collect();
        let is_word = |word: &&str| {
            word.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        };
        if !(1..=2).contains(&words.len()) || !words.iter().all(is_word) {
            return Err(r#"expected one command each, such as "FLUSHALL" or "CLIENT KILL""#);
        }
        Ok(words.join("|").to_ascii_lowercase())
    };
    let mut denied = Vec::new();
    for field in table.items("deny") {
        let name = field.parse(name)?;
        // Not an error: the nodes may have it from a module or a newer version.
        if !command::is_known(&name) {
            let known = command::Table::get().commands().iter().map(|command| command.name.as_str());
            let guess = schema::nearest(&name, known).map(|near| format!("; did you mean `{near}`?"));
            warnings.push(field.note(format!("keyway knows no such command{}", guess.unwrap_or_default())));
        }
        denied.push(name);
    }
    Ok(denied)
}

pub fn globs<T: FromIterator<Glob>>(field: &Field) -> Result<T> {
    field.items().iter().map(|item| item.text().map(Glob::new)).collect()
}

pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// The value of `key`, or the content of the file that `key_file` names.
pub fn secret(table: &Table, key: &str) -> Result<Option<Secret>> {
    let (text, field) = match (table.field(key), table.field(&format!("{key}_file"))) {
        (None, None) => return Ok(None),
        (Some(_), Some(file)) => return Err(file.error(format!("`{key}` is set too; keep one of them"))),
        (Some(field), None) => (field.text()?, field),
        (None, Some(file)) => {
            let text = read_text(&file.path()?).map_err(|error| file.error(format!("{error:#}")))?;
            (text.trim_end_matches(['\r', '\n']).to_owned(), file)
        }
    };
    // An empty variable or file is a mistake, and must not turn the login off.
    if text.is_empty() {
        return Err(field.error("the secret is empty; give one, or remove the line"));
    }
    Ok(Some(Secret::new(text)))
}

/// `username` and `password`, each after `prefix`.
pub fn credentials(table: &Table, prefix: &str) -> Result<Option<Credentials>> {
    let username = table.field(&format!("{prefix}username"));
    match (secret(table, &format!("{prefix}password"))?, username) {
        (None, None) => Ok(None),
        (None, Some(username)) => Err(username.error(format!("a user needs `{prefix}password` too"))),
        (Some(password), username) => {
            let username = username.as_ref().map(Field::text).transpose()?.filter(|name| !name.is_empty());
            Ok(Some(Credentials { username, password }))
        }
    }
}

fn tls_server(table: &Table) -> Result<Option<TlsServer>> {
    if !table.is_present() {
        return Ok(None);
    }
    let tls = TlsServer {
        cert: table.require("cert")?.path()?,
        key: key_path(table)?,
        client_ca: table.get("client_ca", Field::path)?,
    };
    tls.load().map_err(|error| table.error(format!("{error:#}")))?;
    Ok(Some(tls))
}

pub fn tls_client(table: &Table) -> Result<Option<TlsClient>> {
    if !table.is_present() {
        return Ok(None);
    }
    let identity = match (table.field("cert"), table.field("key")) {
        (None, None) => None,
        _ => Some((table.require("cert")?.path()?, key_path(table)?)),
    };
    let tls = TlsClient {
        ca: table.get("ca", Field::path)?,
        identity,
        server_name: table.get("server_name", Field::text)?,
    };
    let connector = tls.load().map_err(|error| table.error(format!("{error:#}")))?;
    if connector.name_of("localhost").is_err() {
        return Err(table
            .require("server_name")?
            .error("expected a host name or an IP address, with no port"));
    }
    Ok(Some(tls))
}

fn key_path(table: &Table) -> Result<std::path::PathBuf> {
    let field = table.require("key")?;
    // Otherwise the key would be printed as the name of a missing file.
    if field.text()?.contains("PRIVATE KEY") {
        return Err(field.error("expected the path of a PEM file, not its content"));
    }
    field.path()
}
