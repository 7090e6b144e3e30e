//! The pins under which every request that was seen, and tomorrow's like it, stays in one slot.
//!
//! Frameworks start keys with job ids and host names, and have rare paths that a minute of watching
//! misses. No list of prefixes holds those, so the usual advice is the inverse: pin the database,
//! except the families that stand alone.

use std::collections::BTreeSet;

use super::evidence::Evidence;
use super::shape::Shape;
use super::usage::{Key, Script, Usage};
use super::{exceptions, groups};
use crate::hash::Glob;
use crate::topology::{Layout, Pin};

/// How much more of the data pins by prefix must free, to be worth their risk.
const PREFIX_ADVANTAGE: f64 = 0.25;
/// Every request is matched against each prefix.
const MAX_PREFIXES: usize = 32;

/// The whole list of pins: those in force, and what must be added to them.
pub fn advise(evidence: &Evidence) -> Vec<Pin> {
    let (mut tied, mut rest): (Vec<&Usage>, Vec<&Usage>) =
        evidence.usages.iter().partition(|usage| usage.crosses(&evidence.layout));
    // A new pin overrides hash tags and later pins, so it can separate keys that were together.
    loop {
        let layout = holding(evidence, &tied);
        let before = tied.len();
        tied.extend(rest.extract_if(.., |usage| usage.crosses(&layout)));
        if tied.len() == before {
            return layout.pins;
        }
    }
}

/// The share of the stored bytes that no pin holds.
pub fn spreadable(evidence: &Evidence, pins: &[Pin]) -> Option<f64> {
    evidence.share(|key| !is_pinned(pins, key))
}

pub fn is_pinned(pins: &[Pin], (db, key): &Key) -> bool {
    pins.iter().any(|pin| pin.matches(*db, key))
}

fn holding(evidence: &Evidence, tied: &[&Usage]) -> Layout {
    // Keys that are used across databases need a pin that spans them.
    let spanning = tied.iter().any(|usage| usage.databases().any(|db| db != usage.db));
    let scope_of = |usage: &Usage| (!spanning).then_some(usage.db);
    let mut pins = evidence.layout.pins.clone();
    for scope in tied.iter().map(|usage| scope_of(usage)).collect::<BTreeSet<_>>() {
        let tied: Vec<&Usage> = tied.iter().copied().filter(|usage| scope_of(usage) == scope).collect();
        let inverse = with_database_pin(evidence, pins.clone(), scope, &tied);
        let freed = |pins: &[Pin]| spreadable(evidence, pins).unwrap_or(0.0);
        pins = match with_prefix_pins(pins, scope, &tied) {
            Some(by_prefix) if freed(&by_prefix) >= freed(&inverse) + PREFIX_ADVANTAGE => by_prefix,
            _ => inverse,
        };
    }
    Layout { pins, ..evidence.layout.clone() }
}

/// Adds a pin on the database `scope`, or on all, ahead of every pin that would part `tied`.
fn with_database_pin(
    evidence: &Evidence,
    mut pins: Vec<Pin>,
    scope: Option<u32>,
    tied: &[&Usage],
) -> Vec<Pin> {
    let keys: Vec<&Key> = tied.iter().flat_map(|usage| &usage.keys).collect();
    let names: Vec<&[u8]> = keys.iter().map(|(_, key)| key.as_slice()).collect();
    let in_scope = |db: u32| scope.is_none_or(|own| own == db);
    let is_rival = |pin: &Pin| pin.keys.is_none() && pin.db.is_none_or(in_scope);
    let position = (pins.iter())
        .position(|pin| is_rival(pin) || keys.iter().any(|(db, key)| pin.matches(*db, key)))
        .unwrap_or(pins.len());

    // What the operator has left out stays out, and what the operator has pinned stays pinned.
    let mut except: Vec<Glob> =
        pins.iter().filter(|pin| is_rival(pin)).flat_map(|pin| pin.except.clone()).collect();
    except.extend(tagged_keys(evidence, in_scope));
    except.retain(|glob| !exceptions::reaches(glob, &names));
    except.extend(exceptions::standing_alone(evidence, &names, |key| {
        in_scope(key.0) && !is_pinned(&pins, key) && !Glob::any(&except, &key.1)
    }));

    // A pin that is replaced hands down its name, so that its keys need not move.
    let name = match pins.iter().position(|pin| pin.keys.is_none() && pin.db == scope) {
        Some(replaced) => pins.remove(replaced).name,
        None => unused_name(&pins, &scope.map_or("together".to_owned(), |db| format!("db{db}"))),
    };
    pins.insert(position, Pin { name, db: scope, keys: None, except });
    pins
}

/// A pattern for keys with a hash tag, if there are any: their application has placed them itself.
fn tagged_keys(evidence: &Evidence, in_scope: impl Fn(u32) -> bool) -> Option<Glob> {
    let hash_tag = evidence.layout.placement.hash_tag;
    let used = evidence.usages.iter().flat_map(|usage| &usage.keys).chain(evidence.alone());
    let mut keys = used.chain(evidence.stored.iter().map(|stored| &stored.key));
    keys.find(|(db, key)| in_scope(*db) && hash_tag.apply(key).len() < key.len())?;
    let ends: Vec<String> = (String::from(hash_tag).chars())
        .map(|end| if "*?[\\".contains(end) { format!("\\{end}") } else { end.to_string() })
        .collect();
    Some(Glob::new(format!("*{}*", ends.join("?*"))))
}

/// Adds a pin for each group of `tied`, if all their keys start with plain names and none is pinned yet.
fn with_prefix_pins(mut pins: Vec<Pin>, scope: Option<u32>, tied: &[&Usage]) -> Option<Vec<Pin>> {
    if tied.iter().any(|usage| {
        usage.script == Some(Script::Keyless) || usage.keys.iter().any(|key| is_pinned(&pins, key))
    }) || scope.is_none()
    {
        return None;
    }
    let groups = groups::of(tied);
    if groups.iter().map(|group| group.stems.len()).sum::<usize>() > MAX_PREFIXES {
        return None;
    }
    for group in groups {
        let names: Vec<&str> = group.stems.iter().map(Shape::namespace).collect::<Option<_>>()?;
        let name = unused_name(&pins, names.iter().find(|name| !name.is_empty()).unwrap_or(&"together"));
        let keys = Some(group.stems.iter().map(Shape::glob).collect());
        pins.push(Pin { name, db: scope, keys, except: Vec::new() });
    }
    Some(pins)
}

fn unused_name(pins: &[Pin], wanted: &str) -> String {
    let mut name = wanted.to_owned();
    for number in 2.. {
        if pins.iter().all(|pin| pin.name != name) {
            break;
        }
        name = format!("{wanted}-{number}");
    }
    name
}

#[cfg(test)]
mod tests;
