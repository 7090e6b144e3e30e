//! What a second shard or a change of pins would do to the requests that the proxies have seen.

use std::collections::BTreeSet;

use super::groups;
use super::usage::Usage;
use crate::hash::Glob;
use crate::hub::CrossSlotRequest;
use crate::topology::{CrossShard, Layout};

const EXAMPLES: usize = 3;

#[derive(Debug, PartialEq, Eq)]
pub enum Objection {
    /// Requests would fail, so the change needs force.
    Breaks(String),
    Warns(String),
}

/// What the proxies have recorded, and the rules by which it would be served.
pub struct Traffic {
    pub recorded: Vec<CrossSlotRequest>,
    pub split_transactions: Vec<Glob>,
    pub cross_shard: CrossShard,
}

impl Traffic {
    /// With one shard, requests pass although they cross slots under `layout`.
    pub fn on_a_second_shard(self, layout: &Layout) -> Option<Objection> {
        let unpinnable = self.recorded.iter().filter(|request| request.needs_one_shard());
        let unpinnable: BTreeSet<_> = unpinnable.map(CrossSlotRequest::shown_command).collect();
        if !unpinnable.is_empty() {
            return Some(Objection::Breaks(format!(
                "a second shard would break {}: commands that do not name their keys need a single shard, and no \
                 pin changes that",
                Vec::from_iter(unpinnable).join(", ")
            )));
        }
        let examples = self.examples(|usage| usage.crosses(layout))?;
        Some(match self.cross_shard {
            CrossShard::Refuse => Objection::Breaks(format!(
                "a second shard would break requests whose keys cross slots, such as {examples}. `keyway advise` \
                 finds the pins that keep them working: apply those first, or have them served across shards \
                 with `keyway placement --cross-shard atomic`"
            )),
            CrossShard::Atomic => slows(&examples),
        })
    }

    /// For several shards, whose keys `next` groups differently than `layout`.
    pub fn under_other_pins(self, layout: &Layout, next: &Layout) -> Option<Objection> {
        let is_pinned_script = |usage: &Usage, layout| usage.is_script() && usage.pin(layout).is_some();
        let is_parted = |usage: &Usage| !usage.crosses(layout) && usage.crosses(next);
        // Which keys a script touches beyond those that were seen, only its author knows.
        let is_unpinned = |usage: &Usage| is_pinned_script(usage, layout) && !is_pinned_script(usage, next);
        if self.cross_shard.is_refuse() {
            let examples = self.examples(|usage| is_parted(usage) || is_unpinned(usage))?;
            return Some(Objection::Breaks(format!(
                "this would break requests that work now, such as {examples}: they would get CROSSSLOT, and a script \
                 could leave keys that it does not declare on the wrong shard. `keyway pin add` adds a pin and keeps \
                 the others"
            )));
        }
        let is_half_pinned = |usage: &Usage, layout| is_pinned_script(usage, layout) && usage.crosses(layout);
        match self.examples(|usage| is_half_pinned(usage, next) && !is_half_pinned(usage, layout)) {
            Some(examples) => Some(Objection::Warns(format!(
                "only some keys of {examples} would be pinned. A script whose declared keys share a pin runs on their \
                 node, and leaves its other keys on the wrong shard: pin all of them or none"
            ))),
            None => Some(slows(&self.examples(is_parted)?)),
        }
    }

    /// One of each of the largest groups among the requests that pass `test`.
    fn examples(&self, test: impl Fn(&Usage) -> bool) -> Option<String> {
        let pinnable = self.recorded.iter().filter(|request| !request.needs_one_shard());
        let mut usages: Vec<Usage> = pinnable.cloned().map(Usage::from).collect();
        usages.retain(|usage| test(usage) && !usage.is_split(&self.split_transactions));
        usages.sort();
        let groups = groups::of(&usages.iter().collect::<Vec<_>>());
        let examples: Vec<String> =
            groups.iter().take(EXAMPLES).map(|group| group.usages[0].to_string()).collect();
        (!examples.is_empty()).then(|| examples.join("; "))
    }
}

fn slows(examples: &str) -> Objection {
    Objection::Warns(format!(
        "requests such as {examples} may then run across shards. They keep working, but each locks its keys and \
         takes a few round trips in place of one, and some copy values between the shards. `keyway advise` ranks \
         the pins that spare that"
    ))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::fixtures::{evidence, pins, together};
    use super::*;

    fn traffic(recorded: &[CrossSlotRequest], split: &[&str]) -> Traffic {
        let split_transactions = split.iter().copied().map(Glob::new).collect();
        Traffic { recorded: recorded.to_vec(), split_transactions, cross_shard: CrossShard::Refuse }
    }

    fn reason(objection: Option<Objection>) -> String {
        let Some(Objection::Breaks(reason)) = objection else { panic!("{objection:?}") };
        reason
    }

    #[test]
    fn old_requests_are_judged_by_the_pins_and_settings_of_today() {
        let batch = Usage { splittable: true, ..together(&["cache:1", "cache:2"]) };
        let keyless = CrossSlotRequest { command: "eval".into(), db: 2, ..Default::default() };
        let recorded: Vec<_> = together(&["q:a", "q:b"])
            .cross_slot_requests()
            .chain(batch.cross_slot_requests())
            .chain([keyless])
            .collect();
        let mut layout = evidence().layout;

        let all = reason(traffic(&recorded, &[]).on_a_second_shard(&layout));
        for part in [
            r#"a transaction on "q:a", "q:b" in database 0"#,
            "cache:1",
            "no keys in database 2",
            "keyway advise",
        ] {
            assert!(all.contains(part), "{all}");
        }
        layout.pins = pins(json!([{"name": "queues", "keys": ["q:*"]}, {"name": "scripts", "db": 2}]));
        assert!(!reason(traffic(&recorded, &[]).on_a_second_shard(&layout)).contains("q:a"));
        assert_eq!(traffic(&recorded, &["cache:*"]).on_a_second_shard(&layout), None);
    }

    #[test]
    fn a_change_of_pins_answers_only_for_the_requests_that_work_without_it() {
        let recorded: Vec<_> = [["{u}:a", "{u}:b"], ["red", "green"]]
            .iter()
            .flat_map(|keys| Vec::from_iter(together(keys).cross_slot_requests()))
            .collect();
        let judge = |list| {
            let next = Layout { pins: pins(list), ..evidence().layout };
            traffic(&recorded, &[]).under_other_pins(&evidence().layout, &next)
        };
        assert_eq!(judge(json!([{"name": "p", "keys": ["red", "{u}*"]}])), None);
        assert!(reason(judge(json!([{"name": "p", "keys": ["*:a"]}]))).contains("{u}:a"));
    }
}
