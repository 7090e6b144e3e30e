//! What each advised pin would gain and cost, the most useful first.

use std::cmp::Reverse;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::evidence::{Evidence, Importance};
use super::usage::Key;
use crate::topology::{IfExists, Layout, Pin, PinAddition, PinMatcher};

/// A pin that the advice adds or widens.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RankedPin {
    pub name: String,
    pub message: String,
    /// Makes this one change, and leaves the other pins.
    pub command: String,
    /// The same, as the body for `POST /pins`.
    pub request: Value,
    /// Those of its requests that ran across shards since the proxies started or, if none has, that were watched.
    pub requests: u64,
    /// The time that they took across shards, which is the most that the pin would have saved.
    pub seconds_saved: f64,
    /// Its keys' share of the nodes' command time during the watch, from 0 to 1. Absent if they were idle.
    pub load_share: Option<f64>,
    /// Its keys' share of the stored bytes. Absent when nothing is stored.
    pub data_share: Option<f64>,
}

pub fn rank(evidence: &Evidence, advised: &[Pin]) -> Vec<RankedPin> {
    let layout = Layout { pins: advised.to_vec(), ..evidence.layout.clone() };
    let mut importances = vec![Importance::default(); advised.len()];
    for (usage, importance) in evidence.with_importance().filter(|(usage, _)| usage.crosses(&evidence.layout))
    {
        // Of a name's several rules, the new one gets the credit.
        let name = usage.pin(&layout).map(|pin| &pin.name);
        let is_new = |pin: &Pin| Some(&pin.name) == name && !evidence.layout.pins.contains(pin);
        advised.iter().position(is_new).into_iter().for_each(|position| importances[position] += *importance);
    }
    let mut new: Vec<usize> =
        (0..advised.len()).filter(|&at| !evidence.layout.pins.contains(&advised[at])).collect();
    new.sort_by_key(|&at| Reverse((importances[at].cost.micros, importances[at].watched)));
    let matcher = PinMatcher::of(advised);
    let describe = |at: usize| {
        let (name, Importance { watched, cost }) = (advised[at].name.clone(), importances[at]);
        let holds = |(db, key): &Key| {
            matcher.as_ref().and_then(|pins| pins.find(*db, key)).is_some_and(|pin| pin.name == name)
        };
        let (load_share, data_share) = (evidence.load_share(holds), evidence.share(holds));
        let addition = addition(&evidence.layout.pins, advised, at);
        RankedPin {
            message: format!(
                "Pin {name:?} {}{}",
                gain(evidence, importances[at]),
                pinned_load(evidence, load_share, data_share)
            ),
            command: addition.to_string(),
            request: request(&addition),
            requests: if cost.requests > 0 { cost.requests } else { watched },
            seconds_saved: cost.micros as f64 / 1e6,
            name,
            load_share,
            data_share,
        }
    };
    new.into_iter().map(describe).collect()
}

/// What puts the pin at `position` of `advised` among those `in_force`.
pub fn addition(in_force: &[Pin], advised: &[Pin], position: usize) -> PinAddition {
    let pin = &advised[position];
    let mut addition = PinAddition::to(in_force, pin.clone());
    if pin.keys.is_none()
        && in_force.iter().filter(|old| old.name == pin.name).map(|old| &old.keys).eq([&None])
    {
        addition.if_exists = IfExists::Replace;
    }
    let follower =
        advised[position..].iter().find(|later| later.name != pin.name && in_force.contains(later));
    let added = addition.apply(in_force);
    let first = added.iter().find(|&own| own == pin || Some(own) == follower);
    addition.before = follower.filter(|_| first == follower).map(|follower| follower.name.clone());
    addition
}

fn request(PinAddition { pin, if_exists, before }: &PinAddition) -> Value {
    let mut request = json!(pin);
    match if_exists {
        IfExists::Refuse => {}
        IfExists::Extend => request["extend"] = json!(true),
        IfExists::Replace => request["replace"] = json!(true),
    }
    before.iter().for_each(|name| request["before"] = json!(name));
    request
}

fn gain(evidence: &Evidence, Importance { watched, cost }: Importance) -> String {
    let requests =
        |count: u64| format!("{} request{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" });
    match watched {
        _ if evidence.cross_shard.is_refuse() => "keeps such requests working.".to_owned(),
        _ if cost.requests > 0 => format!(
            "would save up to {:.1?}, the time of {} across shards since the proxies started.",
            Duration::from_micros(cost.micros),
            requests(cost.requests)
        ),
        0 => "would keep requests on one shard; none of them has run across shards so far.".to_owned(),
        _ => format!(
            "would keep {} of the watch on one shard; none has run across shards so far.",
            requests(watched)
        ),
    }
}

fn pinned_load(evidence: &Evidence, load_share: Option<f64>, data_share: Option<f64>) -> String {
    let shares = [(load_share, "the nodes' command time"), (data_share, "the data")];
    let known: Vec<String> = shares
        .iter()
        .filter_map(|(share, what)| Some(format!("{} of {what}", pinned_percent((*share)?))))
        .collect();
    let shards = evidence.layout.shares.len().max(2);
    let is_heavy =
        evidence.cross_shard.is_atomic() && load_share.is_some_and(|share| share * shards as f64 > 1.0);
    match (&known[..], is_heavy) {
        ([], _) => String::new(),
        (_, false) => format!(" It puts {} on one shard.", known.join(" and ")),
        (_, true) => format!(
            " It puts {} on one shard, which is more than an even part of {shards}: leave it out if that shard \
             would be the limit.",
            known.join(" and ")
        ),
    }
}

/// Rounded down, so that the pinned parts and the rest never add up to more than the whole.
pub fn pinned_percent(share: f64) -> String {
    match whole_percent(share) {
        0.0 if share > 0.0 => "under 1%".to_owned(),
        whole => format!("{whole:.0}%"),
    }
}

/// What [`pinned_percent`] leaves of 100%.
pub fn spreadable_percent(share: f64) -> String {
    match whole_percent(1.0 - share) {
        0.0 if share < 1.0 => "over 99%".to_owned(),
        pinned => format!("about {:.0}%", 100.0 - pinned),
    }
}

fn whole_percent(share: f64) -> f64 {
    (share * 100.0 + 1e-9).floor()
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::{evidence, together};
    use super::super::pins::advise;
    use super::*;
    use crate::hub::{Cost, CrossSlotRequest};
    use crate::topology::CrossShard;

    #[test]
    fn the_pin_that_saves_the_most_time_comes_first_however_few_its_requests() {
        let mut evidence = evidence();
        evidence.cross_shard = CrossShard::Atomic;
        for (keys, requests, micros) in [
            (["cart:1", "cart:2"], 9000, 900_000),
            (["report:a", "sum:1"], 20, 800_000),
            (["sum:2", "sum:3"], 1, 400_000),
        ] {
            let request = together(&keys).cross_slot_requests().next().unwrap();
            evidence.add_recorded(CrossSlotRequest { cost: Cost { requests, micros }, ..request });
        }
        let ranking = rank(&evidence, &advise(&evidence));
        assert_eq!(Vec::from_iter(ranking.iter().map(|pin| pin.seconds_saved)), [1.2, 0.9]);
        assert!(ranking[0].message.contains("up to 1.2s, the time of 21 requests"), "{ranking:?}");
        assert_eq!(ranking[0].command, "keyway pin add report --db 0 --keys 'report:*' --keys 'sum:*'");
    }
}
