//! What seeds the stored topology: `[placement]`, `[[pin]]` and `[[shard]]`.

use std::collections::HashMap;
use std::hash::Hash;

use anyhow::Result;

use super::access::globs;
use super::backend::{MAX_DB, Nodes, addresses};
use super::document::{Field, Table};
use super::settings::ShardSeed;
use crate::hash::{HashTag, KeyHash, Slot};
use crate::topology::{Algorithm, MAX_SHARDS, Pin, Placement, SlotSet};

/// `modula` is twemproxy's spelling.
const ALGORITHMS: [(&str, Algorithm); 4] = [
    ("slots", Algorithm::Slots),
    ("ketama", Algorithm::Ketama),
    ("modulo", Algorithm::Modulo),
    ("modula", Algorithm::Modulo),
];

/// The sum over all shards then fits the 32 bits that the rings compute it in.
pub const MAX_WEIGHT: u64 = 8_000_000;

pub const KETAMA_CRC32_WARNING: &str = "crc32 has only 15 bits, so ketama puts nearly all keys on one shard, as twemproxy does; \
                            `keyway placement` converts to slots without downtime";

/// A name must pass unchanged through URLs, metric labels, shells and Sentinel's replies.
pub fn check_shard_name(name: &str) -> Result<(), &'static str> {
    let is_valid = name.len() <= 64
        && name.starts_with(|c: char| c.is_alphanumeric() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c));
    is_valid.then_some(()).ok_or(
        "a shard's name is a letter or digit, then letters, digits, `-`, `_`, `.` and `:`, up to 64 in all",
    )
}

pub fn placement(table: &Table, warnings: &mut Vec<String>) -> Result<Placement> {
    let hash_tag = |field: &Field| HashTag::try_from(field.text()?).map_err(|problem| field.error(problem));
    let mut placement = Placement {
        algorithm: table.get("algorithm", |field| field.one_of(&ALGORITHMS))?.unwrap_or_default(),
        hash: KeyHash::default(),
        hash_tag: table.get("hash_tag", hash_tag)?.unwrap_or_default(),
    };
    if let Some(field) = table.field("hash") {
        let hash = field.one_of(&KeyHash::NAMES)?;
        if placement.algorithm == Algorithm::Slots {
            warnings.push(field.note(r#"this has no effect unless `algorithm` is "ketama" or "modulo""#));
        } else {
            placement.hash = hash;
        }
        if (placement.algorithm, hash) == (Algorithm::Ketama, KeyHash::Crc32) {
            warnings.push(field.note(KETAMA_CRC32_WARNING));
        }
    }
    Ok(placement)
}

/// Holds pins from outside a config to the same rule.
pub fn check_pins(pins: &[Pin]) -> Result<(), String> {
    pins.iter().try_for_each(|pin| {
        check_pin(pin).map_err(|(field, problem)| format!("`{field}` of the pin {:?}: {problem}", pin.name))
    })
}

/// The one rule for a pin, wherever it is read. An error is the field and its problem.
fn check_pin(pin: &Pin) -> Result<(), (&'static str, &'static str)> {
    if pin.name.is_empty() {
        Err(("name", "a pin needs a name, since the name places its keys"))
    } else if pin.keys.as_ref().is_some_and(Vec::is_empty) {
        Err(("keys", "an empty list matches no key; leave it out to match all"))
    } else if pin.db.is_some_and(|db| u64::from(db) > MAX_DB) {
        Err(("db", "no database has so large a number"))
    } else {
        Ok(())
    }
}

pub fn pin(table: &Table) -> Result<Pin> {
    let pin = Pin {
        name: table.require("name")?.text()?,
        db: table.get("db", |field| field.number(0..=MAX_DB))?,
        keys: table.get("keys", globs)?,
        except: table.get("except", globs)?.unwrap_or_default(),
    };
    match check_pin(&pin) {
        Ok(()) => Ok(pin),
        Err((key, problem)) => Err(table.require(key)?.error(problem)),
    }
}

pub fn shards(tables: &[Table], nodes: &mut Nodes) -> Result<Vec<ShardSeed>> {
    if let Some(extra) = tables.get(MAX_SHARDS) {
        return Err(extra.error(format!("there can be at most {MAX_SHARDS} shards")));
    }
    let (mut names, mut ring_names, mut taken) = (HashMap::new(), HashMap::new(), HashMap::new());
    let mut shards = Vec::new();
    for table in tables {
        let name_field = table.require("name")?;
        let name = name_field.parse(|name| check_shard_name(name).map(|()| name.to_owned()))?;
        claim(&mut names, name.clone(), &name_field, &format!("the name {name:?}"))?;

        let ring_name = table.get("ring_name", Field::text)?.unwrap_or_else(|| name.clone());
        let field = table.field("ring_name").unwrap_or(name_field);
        claim(&mut ring_names, ring_name.clone(), &field, &format!("the ring name {ring_name:?}"))?;

        let field = table.require("master")?;
        let master = field.parse(|text| nodes.address(text))?;
        let replicas = addresses(table, "replicas", |text| nodes.address(text))?;
        for (address, field) in [&(master.clone(), field)].into_iter().chain(&replicas) {
            let host = if address.host == "localhost" { "127.0.0.1" } else { &address.host };
            claim(&mut taken, (host.to_owned(), address.port), field, &format!("the node {address}"))?;
        }
        shards.push(ShardSeed {
            name,
            master,
            replicas: replicas.into_iter().map(|(address, _)| address).collect(),
            weight: table.get("weight", |field| field.number(1..=MAX_WEIGHT))?.unwrap_or(1),
            ring_name,
            slots: table.get("slots", slots)?,
        });
    }
    Ok(shards)
}

/// Reads `"0-999,5000"`, or a list of such. The empty text is no slot.
fn slots(field: &Field) -> Result<SlotSet> {
    let mut slots = SlotSet::default();
    for item in field.items() {
        slots.insert_all(&item.parse(|text| {
            let ranges = text.split(',').filter(|range| !range.trim().is_empty()).map(SlotSet::parse_range);
            SlotSet::try_from(ranges.collect::<Result<Vec<_>, _>>()?)
        })?);
    }
    Ok(slots)
}

/// Where any shard lists its slots, each slot must have exactly one owner.
pub fn check_slots(tables: &[Table], shards: &[ShardSeed], placement: Placement) -> Result<()> {
    let Some(first) = tables.iter().find_map(|table| table.field("slots")) else { return Ok(()) };
    if placement.algorithm != Algorithm::Slots {
        return Err(first.error(r#"there are slots only under the algorithm "slots"; remove one of the two"#));
    }
    let mut owned = SlotSet::default();
    for (table, shard) in tables.iter().zip(shards) {
        let Some(slots) = &shard.slots else {
            return Err(table.error("`slots` is missing; give it for every shard, or for none"));
        };
        if let Some(slot) = slots.intersection(&owned).iter().next() {
            return Err(table.require("slots")?.error(format!("slot {slot} is an earlier shard's already")));
        }
        owned.insert_all(slots);
    }
    match Slot::all().find(|&slot| !owned.contains(slot)) {
        Some(slot) => Err(first.error(format!("no shard has slot {slot}; each of 0 to 16383 needs one"))),
        None => Ok(()),
    }
}

/// Notes the line that uses `value`, which no earlier line may have used.
fn claim<T: Eq + Hash>(lines: &mut HashMap<T, usize>, value: T, field: &Field, what: &str) -> Result<()> {
    match lines.insert(value, field.line()) {
        Some(line) => Err(field.error(format!("{what} is a duplicate: line {line} already uses it"))),
        None => Ok(()),
    }
}
