//! Reads and extends the expiry times of hash fields, which Redis has from 7.4 and Valkey from 9.

use bytes::Bytes;

use super::expiry::Expiry;
use super::fault::Fault;
use super::link::Link;
use super::pieces::field_ttls;
use super::rate_limit::FULL_BATCH;
use super::scan;
use crate::resp;

pub struct Field {
    pub key: Bytes,
    pub name: Bytes,
    /// When it expires, by its node's clock.
    pub time: i64,
}

/// The fields that expire before `time`, of those of `keys` that are hashes.
pub async fn before(link: &mut Link, keys: &[Bytes], time: i64) -> Result<Vec<Field>, Fault> {
    let mut due = Vec::new();
    if !may_have_field_ttls(link).await? {
        return Ok(due);
    }
    let mut cursors: Vec<(&Bytes, u64)> = keys.iter().map(|key| (key, 0)).collect();
    while !cursors.is_empty() {
        for (key, cursor) in &cursors {
            link.queue(&[b"HSCAN", key, cursor.to_string().as_bytes(), b"COUNT", b"1000", b"NOVALUES"]);
        }
        let (replies, mut hashes) = (link.exchange().await?, Vec::new());
        for ((key, _), reply) in std::mem::take(&mut cursors).into_iter().zip(&replies) {
            if reply.starts_with(b"-WRONGTYPE") {
                continue;
            }
            let (cursor, page) = scan::split(reply).ok_or_else(|| link.unexpected(reply))?;
            let names: Vec<_> = page.collect();
            hashes.extend((!names.is_empty()).then(|| (key.clone(), names)));
            cursors.extend((cursor != 0).then_some((key, cursor)));
        }
        due.extend(field_ttls(link, &hashes).await?.into_iter().filter_map(
            |(key, name, expiry)| match expiry {
                Expiry::At(at) if at < time => Some(Field {
                    key: key.clone(),
                    name: Bytes::copy_from_slice(resp::bulk(name)?),
                    time: at,
                }),
                _ => None,
            },
        ));
    }
    Ok(due)
}

async fn may_have_field_ttls(link: &mut Link) -> Result<bool, Fault> {
    if !link.has_command("HPEXPIRETIME").await? {
        return Ok(false);
    }
    let (info, db) = (link.info("keyspace").await?, format!("db{}", link.db()));
    // Each server has its own name for the count.
    Ok(info.item(&db, "subexpiry").or_else(|| info.item(&db, "keys_with_volatile_items")) != Some("0"))
}

/// Makes those of `fields` that expire before `time` expire then. It never adds or shortens a TTL.
pub async fn extend(link: &mut Link, fields: &[Field], time: i64) -> Result<(), Fault> {
    let time = time.to_string();
    for fields in fields.chunks(FULL_BATCH) {
        for Field { key, name, .. } in fields {
            link.queue(&[b"HPEXPIREAT", key, time.as_bytes(), b"GT", b"FIELDS", b"1", name]);
        }
        // An old copy may be of another type, and what a target cannot hold is for the copy to say.
        link.exchange().await?;
    }
    Ok(())
}
