//! Whether a node would start again after `CONFIG REWRITE`.
//!
//! From Redis 7 on, the rewrite adds each module and each ACL user to the config file. If the command
//! line or an included file has it too, the server then meets it twice and refuses to start.

use std::fs;

use super::Version;
use crate::net::{Connection, Fence, NodeError};
use crate::resp::{Info, Value};

/// Larger than any `redis.conf`. The node names the file, and must not make keyway read a huge one.
const MAX_FILE_BYTES: u64 = 1 << 20;
/// The rules of a default user that nobody has declared, less its passwords.
const STOCK_RULES: [&str; 8] =
    ["on", "nopass", "sanitize-payload", "~*", "&*", "alldbs", "allchannels", "+@all"];

/// What may keep the node from starting after a rewrite, worded to follow its address; `None` if nothing.
///
/// No command tells where a module or a user was declared. Only a config file on this host can show
/// that it has them already.
pub async fn rewrite_hazard(link: &mut Connection, info: &Info) -> Result<Option<String>, NodeError> {
    let path = info.get("config_file").unwrap_or_default();
    if path.is_empty() || !Version::read(info).is_at_least((7, 0)) {
        return Ok(None);
    }
    let modules = link.call_if_allowed(&["MODULE", "LIST"]).await?;
    if modules.is_none() && info.get("module").is_some() {
        return Ok(Some("has modules, and forbids MODULE LIST".to_owned()));
    }
    let acl_file = link.setting("aclfile").await?;
    let users = match acl_file {
        Some(file) if !file.is_empty() => None,
        _ => link.call_if_allowed(&["ACL", "LIST"]).await?,
    };
    let modules = modules.iter().flat_map(Value::items).filter_map(loaded_module);
    let users = users.iter().flat_map(Value::items).filter_map(declared_user);
    let mut added =
        modules.map(|path| ("loadmodule", path)).chain(users.map(|name| ("user", name))).peekable();
    let is_local = added.peek().is_some() && link.peer().ip().is_loopback();
    let file = is_local.then(|| read(path)).flatten().unwrap_or_default();
    Ok(added.find(|(directive, name)| !has_line(&file, directive, name)).map(|(directive, name)| {
        format!("may get `{directive} {}` from its command line or an included file", name.escape_debug())
    }))
}

/// The path of a module in `MODULE LIST`, unless it is built into the server.
fn loaded_module(module: &Value) -> Option<&str> {
    module.field("path")?.as_str().filter(|path| !["", "lua"].contains(path))
}

/// The name of a user in `ACL LIST`, unless the server or keyway made it.
fn declared_user(line: &Value) -> Option<&str> {
    let mut words = line.as_str()?.split(' ').skip(1);
    let name = words.next()?;
    let is_stock =
        name == "default" && words.all(|rule| rule.starts_with('#') || STOCK_RULES.contains(&rule));
    (!is_stock && !name.starts_with(Fence::PREFIX)).then_some(name)
}

fn read(path: &str) -> Option<String> {
    fs::metadata(path).ok().filter(|file| file.is_file() && file.len() <= MAX_FILE_BYTES)?;
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

fn has_line(file: &str, directive: &str, name: &str) -> bool {
    file.lines().any(|line| {
        let mut words = line.split_whitespace();
        words.next().is_some_and(|word| word.eq_ignore_ascii_case(directive))
            && words.next().is_some_and(|word| word.trim_matches(['"', '\'']) == name)
    })
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(reply: &Value) {
    let _ =
        (loaded_module(reply), declared_user(reply), reply.as_str().map(|file| has_line(file, "user", "a")));
}
