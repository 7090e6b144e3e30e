//! Copies function libraries as source code, which servers of any version read.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::fault::{Fault, quote};
use super::link::Link;
use super::masters::about;
use crate::net::is_forbidden;
use crate::resp::Value;

/// Loads the source's libraries that the target lacks and, with `replace`, those that differ.
pub async fn copy(source: &mut Link, target: &mut Link, replace: bool) -> Result<(), Fault> {
    let (wanted, present) = tokio::try_join!(libraries(source), libraries(target))?;
    for (name, code) in wanted {
        if present.get(&name).is_none_or(|present| replace && *present != code) {
            load(target, &name, &code).await?;
        }
    }
    Ok(())
}

pub async fn load(target: &mut Link, name: &[u8], code: &[u8]) -> Result<(), Fault> {
    match target.call(&[b"FUNCTION", b"LOAD", b"REPLACE", code]).await {
        Err(Fault::Fatal(reason)) => {
            let what = format!("cannot load the function library {} ({reason})", quote(name));
            Err(Fault::Fatal(about(target.shard(), &what)))
        }
        loaded => loaded.map(drop),
    }
}

/// The code of each library, by name; none on a node that withholds `FUNCTION`.
pub async fn libraries(link: &mut Link) -> Result<BTreeMap<Bytes, Bytes>, Fault> {
    link.queue(&[b"FUNCTION", b"LIST", b"WITHCODE"]);
    let reply = link.last_reply().await?;
    if is_forbidden(&reply) {
        return Ok(BTreeMap::new());
    }
    let text = |library: &Value, name| library.field(name)?.as_bytes().cloned();
    match link.parse(&reply)? {
        Value::Array(libraries) => Ok(libraries
            .iter()
            .filter_map(|it| text(it, "library_name").zip(text(it, "library_code")))
            .collect()),
        _ => Err(link.unexpected(&reply)),
    }
}
