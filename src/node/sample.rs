//! Samples a node's keys. `SCAN` goes in the order of a hash, so its first keys are as good as
//! random ones.

use bytes::Bytes;

use crate::net::{Connection, NodeError};
use crate::resp::Value;
use crate::topology::is_internal_key;

/// A page takes a node about a millisecond.
const PAGE: u64 = 1000;
/// Most pages of a nearly empty table have no key, so a sample ends after this many in a row.
const MAX_EMPTY_PAGES: usize = 300;

/// What is asked about each key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    Name,
    Size,
    SizeAndType,
}

#[derive(Clone, Debug)]
pub struct SampledKey {
    pub db: u32,
    pub name: Bytes,
    /// How many of the database's keys it stands for.
    pub weight: f64,
    /// By `MEMORY USAGE`; `None` unless that was asked for and the node allows it.
    pub size: Option<u64>,
    /// By `TYPE`, likewise.
    pub kind: Option<String>,
}

/// Shows `visit` up to `quota(keys)` keys of each database in `keyspace`, which lists databases with
/// their `keys`. Returns whether those were all. It leaves `link` in any database.
pub async fn sample(
    link: &mut Connection,
    keyspace: &[(u32, u64)],
    quota: impl Fn(u64) -> u64,
    detail: Detail,
    mut visit: impl FnMut(SampledKey),
) -> Result<bool, NodeError> {
    let mut is_whole = true;
    for &(db, keys) in keyspace {
        link.call(&["SELECT", &db.to_string()]).await?;
        let quota = quota(keys).max(1);
        let weight = (keys as f64 / quota as f64).max(1.0);
        let (mut cursor, mut left, mut empty_pages) = (Bytes::from_static(b"0"), quota, 0);
        loop {
            let count = left.clamp(PAGE / 10, PAGE).to_string();
            let reply = link.call(&[b"SCAN", &cursor[..], b"COUNT", count.as_bytes()]).await?;
            let [Value::String(next), page] = reply.items() else {
                return Err(NodeError::refused("SCAN with something other than a page"));
            };
            let names = page.items().iter().filter_map(Value::as_bytes).filter(|name| !is_internal_key(name));
            let names: Vec<_> = names.take(left as usize).collect();
            describe(link, &names, detail, |name, size, kind| {
                visit(SampledKey { db, name: name.clone(), weight, size, kind });
            })
            .await?;
            left -= names.len() as u64;
            empty_pages = if names.is_empty() { empty_pages + 1 } else { 0 };
            if *next == "0" || left == 0 || empty_pages == MAX_EMPTY_PAGES {
                is_whole &= keys <= quota && (*next == "0" || quota - left >= keys);
                break;
            }
            cursor = next.clone();
        }
    }
    Ok(is_whole)
}

/// Shows `visit` each key that still exists, with its size and its type.
async fn describe(
    link: &mut Connection,
    names: &[&Bytes],
    detail: Detail,
    mut visit: impl FnMut(&Bytes, Option<u64>, Option<String>),
) -> Result<(), NodeError> {
    let (with_size, with_type) = (detail >= Detail::Size, detail == Detail::SizeAndType);
    for name in names {
        if with_size {
            link.queue(&[&b"MEMORY"[..], b"USAGE", name]);
        }
        if with_type {
            link.queue(&[&b"TYPE"[..], name]);
        }
    }
    link.flush().await?;
    for name in names {
        let size = if with_size { Some(link.reply().await?) } else { None };
        let kind = if with_type { link.reply().await?.as_str().map(str::to_owned) } else { None };
        if size != Some(Value::Null) && kind.as_deref() != Some("none") {
            visit(name, size.and_then(|size| size.as_integer()).map(i64::unsigned_abs), kind);
        }
    }
    Ok(())
}
