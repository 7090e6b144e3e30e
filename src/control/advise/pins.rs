//! The pins under which every request that was seen, and later ones like it, stays in one slot.
//!
//! Frameworks start keys with job ids and host names, and have rare paths that a minute of watching
//! misses. No list of prefixes holds those, so the usual advice is the inverse: pin the database,
//! except the families that stand alone.
//!
//! Where requests across shards are served, a pin that misses a key only costs time. There each
//! group gets a pin of its own, which can be weighed and placed by itself.

use std::collections::BTreeSet;

use super::evidence::Evidence;
use super::groups::Group;
use super::shape::Shape;
use super::usage::{Key, Script, Usage};
use super::{exceptions, groups};
use crate::hash::Glob;
use crate::topology::{CrossShard, Layout, Pin, PinAddition, unused_pin_name};

/// How much more of the data pins by prefix must free, to be worth their risk.
const PREFIX_ADVANTAGE: f64 = 0.25;
/// More are no advice that a person could check.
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
        let (finer, advantage) = match evidence.cross_shard {
            CrossShard::Refuse => ([with_prefix_pins(pins, scope, &tied), None], PREFIX_ADVANTAGE),
            CrossShard::Atomic => {
                let mixed = with_mixed_pins(evidence, pins.clone(), scope, &tied);
                ([with_group_pins(evidence, pins, scope, &tied), mixed], 0.0)
            }
        };
        let least = freed(&inverse) + advantage;
        pins = finer.into_iter().flatten().find(|pins| freed(pins) >= least).unwrap_or(inverse);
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

    // A pin that is replaced passes on its name, so that its keys need not move.
    let name = match pins.iter().position(|pin| pin.keys.is_none() && pin.db == scope) {
        Some(replaced) => pins.remove(replaced).name,
        None => unused_pin_name(&pins, &scope.map_or("together".to_owned(), |db| format!("db{db}"))),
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
    if scope.is_none() || tied.iter().flat_map(|usage| &usage.keys).any(|key| is_pinned(&pins, key)) {
        return None;
    }
    for group in few_groups(tied)? {
        let names: Vec<&str> = group.stems.iter().map(Shape::namespace).collect::<Option<_>>()?;
        let name = unused_pin_name(&pins, names.iter().find(|name| !name.is_empty()).unwrap_or(&"together"));
        let keys = Some(group.stems.iter().map(Shape::glob).collect());
        pins.push(Pin { name, db: scope, keys, except: Vec::new() });
    }
    Some(pins)
}

/// Adds each group of `tied` to the pin that one of its keys has, or to a new one. `None` unless that holds them all.
fn with_group_pins(
    evidence: &Evidence,
    pins: Vec<Pin>,
    scope: Option<u32>,
    tied: &[&Usage],
) -> Option<Vec<Pin>> {
    let mut layout = Layout { pins, ..evidence.layout.clone() };
    for group in few_groups(tied)? {
        // A pinned script runs on its node, where a key that the pin has missed would be misplaced.
        let has_script = group.usages.iter().any(|usage| usage.is_script());
        let is_safe = |stem: &Shape| match has_script {
            true => stem.namespace().is_some(),
            false => stem.starts_with_text() || stem.as_str().contains(char::is_alphabetic),
        };
        if !group.stems.iter().all(is_safe) {
            return None;
        }
        let mut keys = group.usages.iter().flat_map(|usage| &usage.keys);
        let name = keys
            .find_map(|(db, key)| layout.pin(*db, key))
            .map(|pin| pin.name.clone())
            .unwrap_or_else(|| {
                let mut words =
                    group.stems.iter().flat_map(|stem| stem.as_str().split(|c: char| !c.is_alphabetic()));
                unused_pin_name(&layout.pins, words.find(|word| !word.is_empty()).unwrap_or("together"))
            });
        let keys = Some(group.stems.iter().map(Shape::glob).collect());
        let pin = Pin { name, db: scope, keys, except: Vec::new() };
        layout.pins = PinAddition::to(&layout.pins, pin).apply(&layout.pins);
    }
    tied.iter().all(|usage| !usage.crosses(&layout)).then_some(layout.pins)
}

/// Adds a pin for each group of `tied` whose keys start with plain names, and one on the database for the others.
/// So a framework that needs the latter does not draw every other onto its shard.
fn with_mixed_pins(
    evidence: &Evidence,
    pins: Vec<Pin>,
    scope: Option<u32>,
    tied: &[&Usage],
) -> Option<Vec<Pin>> {
    let (mut named, mut others) = (Vec::new(), Vec::new());
    for group in groups::of(tied) {
        let is_named = group.stems.iter().all(|stem| stem.namespace().is_some());
        if is_named { named.extend(group.usages) } else { others.extend(group.usages) }
    }
    // A script without keys may touch any in its database.
    if others.is_empty() || tied.iter().any(|usage| usage.script == Some(Script::Keyless)) {
        return None;
    }
    let pins = with_database_pin(evidence, with_prefix_pins(pins, scope, &named)?, scope, &others);
    let layout = Layout { pins, ..evidence.layout.clone() };
    tied.iter().all(|usage| !usage.crosses(&layout)).then_some(layout.pins)
}

/// The groups of `tied`, if a short list of patterns can hold them.
fn few_groups<'a>(tied: &[&'a Usage]) -> Option<Vec<Group<'a>>> {
    let groups = groups::of(tied);
    let is_short = groups.iter().map(|group| group.stems.len()).sum::<usize>() <= MAX_PREFIXES;
    (is_short && tied.iter().all(|usage| usage.script != Some(Script::Keyless))).then_some(groups)
}

#[cfg(test)]
mod tests;
