//! What a next layout does to each pin, so that none is dropped or narrowed unnoticed.

use std::collections::HashSet;

use crate::control::migrate::diff::router_for;
use crate::control::migrate::request::{PinChange, PlannedPin};
use crate::hash::Glob;
use crate::topology::{Layout, Pin, Router, Topology};

/// Of each kind, in an operation's summary.
const NAMES_SHOWN: usize = 8;

/// The pins that differ under `next`. `topology` must list the shards of both layouts.
pub fn compare(topology: &Topology, next: &Layout) -> Vec<PlannedPin> {
    let (old, new) = (&topology.layout.pins, &next.pins);

    let (before, after) = (router_for(topology, &topology.layout), router_for(topology, next));
    let origins: Vec<_> = new.iter().map(|pin| old.iter().position(|own| own == pin)).collect();
    let mut names = HashSet::new();
    let describe = |Pin { name, .. }: &Pin| {
        let shard = |pins, router: &Router| {
            rules(pins, name).next().map(|_| topology.shards[router.shard_of_pin(name)].name.clone())
        };
        let (from, to) = (shard(old, &before), shard(new, &after));
        let mut own = (0..old.len()).filter(|&position| old[position].name == *name);
        let change = match (&from, &to) {
            (None, _) => PinChange::Added,
            (_, None) => PinChange::Dropped,
            _ if own.any(|position| loses_keys(old, position, new, &origins)) => PinChange::Narrowed,
            _ if !rules(old, name).eq(rules(new, name)) => PinChange::Changed,
            _ if from != to => PinChange::Moved,
            _ => return None,
        };
        Some(PlannedPin { name: name.clone(), change, from, to })
    };
    old.iter().chain(new).filter(|pin| names.insert(&pin.name)).filter_map(describe).collect()
}

fn rules<'a>(pins: &'a [Pin], name: &'a str) -> impl Iterator<Item = &'a Pin> {
    pins.iter().filter(move |pin| pin.name == name)
}

/// Whether some key of the rule at `position` may get another pin or none. In doubt it says yes.
/// `origins` has the position in `old` of each rule of `new` that was there.
fn loses_keys(old: &[Pin], position: usize, new: &[Pin], origins: &[Option<usize>]) -> bool {
    let rule = &old[position];
    let spans = |pin: &Pin| pin.db.is_none() || pin.db == rule.db;
    rule.patterns().iter().any(|glob| {
        let takes_some = |other: &Glob| other.overlaps(glob) && !Glob::any_covers(&rule.except, other);
        let keeps_all = |pin: &Pin| {
            pin.name == rule.name
                && spans(pin)
                && Glob::any_covers(pin.patterns(), glob)
                && !pin.except.iter().any(takes_some)
        };
        let Some(heir) = new.iter().position(keeps_all) else { return true };
        let was_taken = |other: &Glob| {
            let took =
                |pin: &Pin| spans(pin) && pin.except.is_empty() && Glob::any_covers(pin.patterns(), other);
            old[..position].iter().any(took)
        };
        let overtakers =
            new[..heir].iter().zip(origins).filter(|(_, origin)| origin.is_none_or(|at| at > position));
        overtakers.map(|(pin, _)| pin).any(|pin| {
            pin.name != rule.name
                && (rule.db.is_none() || spans(pin))
                && !Glob::any_covers(&pin.except, glob)
                && pin.patterns().iter().any(|other| takes_some(other) && !was_taken(other))
        })
    })
}

/// A sentence for each pin that loses keys.
pub fn warnings(pins: &[PlannedPin]) -> Vec<String> {
    let warn = |PlannedPin { name, change, .. }: &PlannedPin| match change {
        PinChange::Dropped => Some(format!("this drops the pin {name:?}")),
        PinChange::Narrowed => {
            Some(format!("this narrows the pin {name:?}: some of its keys get another pin or none"))
        }
        _ => None,
    };
    pins.iter().filter_map(warn).collect()
}

/// The same for an operation's summary: `, which drops "a", "b" and narrows "c"`.
pub fn clause(pins: &[PlannedPin]) -> String {
    let list = |(verb, change): (&str, PinChange)| {
        let names: Vec<_> =
            pins.iter().filter(|pin| pin.change == change).map(|pin| format!("{:?}", pin.name)).collect();
        let (shown, rest) = names.split_at(names.len().min(NAMES_SHOWN));
        let more = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
        (!shown.is_empty()).then(|| format!("{verb} {}{more}", shown.join(", ")))
    };
    let losses =
        [("drops", PinChange::Dropped), ("narrows", PinChange::Narrowed)].into_iter().filter_map(list);
    losses.reduce(|a, b| format!("{a} and {b}")).map(|losses| format!(", which {losses}")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_pin_is_narrowed_by_its_own_rule_or_by_one_that_comes_ahead_of_it() {
        let own = json!({"name": "p", "keys": ["a:*"], "except": ["a:x*"]});
        let first = json!({"name": "first", "keys": ["a:1*"]});
        for (new, expected) in [
            (json!([first, own]), false),
            (json!([own]), false),
            (json!([{"name": "p", "keys": ["a*", "b*"]}]), false),
            (json!([{"name": "p", "except": ["a:xy*", "b*"]}]), false),
            (json!([{"name": "q", "keys": ["a:x1*", "b:*"]}, own]), false),
            (json!([{"name": "first", "keys": ["a:1*", "b:*"]}, own]), false),
            (json!([own, {"name": "q"}]), false),
            (json!([{"name": "p", "keys": ["a:a*"]}]), true),
            (json!([{"name": "p", "keys": ["a:*"], "db": 0}]), true),
            (json!([{"name": "p", "keys": ["a:*"], "except": ["*:lock"]}]), true),
            (json!([{"name": "q", "keys": ["*:lock"], "db": 3}, own]), true),
        ] {
            let (old, new): (Vec<Pin>, Vec<Pin>) =
                (from_value(json!([first, own])).unwrap(), from_value(new).unwrap());
            let origins: Vec<_> = new.iter().map(|pin| old.iter().position(|own| own == pin)).collect();
            assert_eq!(loses_keys(&old, 1, &new, &origins), expected, "{new:?}");
        }
    }
}
