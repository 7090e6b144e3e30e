//! The advice as an operator reads it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::evidence::{Evidence, Stored};
use super::groups::{self, Group};
use super::pins::{self, is_pinned};
use super::ranking::{RankedPin, pinned_percent, rank, spreadable_percent};
use super::shape::Shape;
use super::usage::{Script, Usage};
use crate::hub::CrossSlotRequest;
use crate::topology::{CrossShard, Layout, Pin};

/// Advice is stored with its operation, and read by a person.
const MAX_FINDINGS: usize = 20;
const MAX_RANKED: usize = 64;
const MAX_PATTERNS: usize = 12;
const MAX_PATTERN_BYTES: usize = 120;
/// A family with this share of the data is worth a note when a pin holds it without need.
const NOTABLE_SHARE: f64 = 0.1;

/// The result of `POST /advice`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Advice {
    /// The verdict in a sentence or two.
    pub summary: String,
    /// What would fail, or be slower, on more than one shard under the pins in force.
    pub findings: Vec<Finding>,
    /// The whole list, for `POST /placement`: the pins in force, mended and added to.
    pub pins: Vec<Pin>,
    /// Each pin of that list that is new or wider, by the time that it would save.
    #[serde(default)]
    pub ranking: Vec<RankedPin>,
    /// Whether `pins` differs from the pins in force.
    pub changed: bool,
    /// The share of the stored bytes that `pins` leaves free to spread, from 0 to 1, estimated from
    /// a sample. Absent when nothing is stored.
    pub spreadable_share: Option<f64>,
    /// How many requests with keys were watched.
    pub requests: u64,
    /// What the advice could not see, and how more of the data could spread.
    pub notes: Vec<String>,
}

/// A group of keys that must stay together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub message: String,
    pub db: u32,
    /// Patterns, with `*` where the keys have ids.
    pub keys: Vec<String>,
    pub commands: Vec<String>,
    /// The advised pin that holds them.
    pub pin: Option<String>,
}

impl Advice {
    /// `gaps` tells what the evidence lacks.
    pub fn from(evidence: &Evidence, gaps: Vec<String>) -> Advice {
        let pins = pins::advise(evidence);
        let mut usages: Vec<&Usage> = evidence.cross_slot_usages().collect();
        usages.sort();
        let groups = groups::of(&usages);
        let share = pins::spreadable(evidence, &pins);

        let mut notes = gaps;
        if evidence.requests == 0 {
            notes.push(
                "No request with a key came while watching. Ask again while the applications are at work."
                    .into(),
            );
        }
        if evidence.overflowed {
            notes.push(
                "Requests came in too many shapes to keep them all; the pins may not hold for the rest."
                    .into(),
            );
        }
        if groups.len() > MAX_FINDINGS {
            notes.push(format!(
                "Only {MAX_FINDINGS} of {} groups are listed; the pins hold all.",
                groups.len()
            ));
        }
        // Each note speaks of pinned keys that no other does, so that their shares add up.
        let mut pinned: Vec<&Stored> =
            evidence.stored.iter().filter(|stored| is_pinned(&pins, &stored.key)).collect();
        notes.extend(
            groups.iter().take(MAX_FINDINGS).filter_map(|group| splitting_note(evidence, group, &mut pinned)),
        );
        notes.extend(unproven_notes(evidence, &pinned));
        let advised = Layout { pins: pins.clone(), ..evidence.layout.clone() };
        let unpinnable = Finding::unpinnable(&evidence.unpinnable);
        let pinnable = groups.iter().take(MAX_FINDINGS).map(|group| Finding::of(group, evidence, &advised));
        Advice {
            summary: match unpinnable {
                Some(_) => {
                    "Some commands that were seen work on a single shard only, under any pins.".to_owned()
                }
                None => summary(groups.len(), evidence.cross_shard, share),
            },
            findings: unpinnable.into_iter().chain(pinnable).collect(),
            ranking: rank(evidence, &pins).into_iter().take(MAX_RANKED).collect(),
            changed: pins != evidence.layout.pins,
            pins,
            spreadable_share: share.map(|share| (share * 1000.0).round() / 1000.0),
            requests: evidence.requests,
            notes,
        }
    }
}

impl Finding {
    fn unpinnable(requests: &[CrossSlotRequest]) -> Option<Finding> {
        let shown: BTreeSet<_> = requests.iter().map(CrossSlotRequest::shown_command).collect();
        let commands: BTreeSet<_> = requests.iter().map(|request| request.command.clone()).collect();
        Some(Finding {
            db: requests.iter().map(|request| request.db).min()?,
            message: format!(
                "With more than one shard, commands that do not name their keys are refused: {}.",
                Vec::from_iter(shown).join(", ")
            ),
            keys: Vec::new(),
            commands: commands.into_iter().collect(),
            pin: None,
        })
    }

    fn of(group: &Group, evidence: &Evidence, advised: &Layout) -> Finding {
        // What a script hides is the least obvious, so it makes the best example.
        let example = group
            .usages
            .iter()
            .fold(group.usages[0], |best, &usage| if usage.script > best.script { usage } else { best });
        let keys = patterns(group);
        let subject = match &keys[..] {
            [] => String::new(),
            keys => format!("Keys like {} are used together. ", quoted(keys)),
        };
        let is_placed = |(db, key): &(u32, Vec<u8>)| evidence.layout.tag(*db, key) != &key[..];
        let fate = match example.script {
            Some(Script::Undeclared)
                if evidence.cross_shard.is_atomic() && example.keys.first().is_some_and(is_placed) =>
            {
                "touches keys that it does not declare, and may misplace them: a script whose declared keys share a \
                 hash tag or a pin runs on their node"
            }
            _ if evidence.cross_shard.is_atomic() => "runs across shards, which is slower",
            None => "gets -CROSSSLOT",
            Some(Script::Undeclared) => {
                "touches keys that it does not declare, and misplaces them or gets -CROSSSLOT"
            }
            Some(Script::Keyless) => "needs a pin on its whole database",
        };
        let commands: BTreeSet<_> = group.usages.iter().map(|usage| usage.command.clone()).collect();
        Finding {
            message: format!("{subject}With more than one shard, {example} {fate}."),
            db: example.db,
            keys,
            commands: commands.into_iter().collect(),
            pin: example.pin(advised).map(|pin| pin.name.clone()),
        }
    }
}

fn summary(groups: usize, cross_shard: CrossShard, share: Option<f64>) -> String {
    let verdict = match (groups, cross_shard) {
        (0, _) => "Nothing that was seen crosses slots under the pins in force.".to_owned(),
        (1, CrossShard::Refuse) => {
            "One group of keys must stay together, and the advised pins see to it.".to_owned()
        }
        (_, CrossShard::Refuse) => {
            format!("{groups} groups of keys must stay together, and the advised pins see to it.")
        }
        (1, CrossShard::Atomic) => {
            "Requests work across shards, and a pin makes those on one group of keys faster.".to_owned()
        }
        (_, CrossShard::Atomic) => {
            format!("Requests work across shards, and pins make those on {groups} groups of keys faster.")
        }
    };
    match share {
        Some(share) => {
            format!(
                "{verdict} Under these pins, {} of the data can spread over shards.",
                spreadable_percent(share)
            )
        }
        None => verdict,
    }
}

/// For a group that only plain transactions hold together, as a cache's batched writes do.
/// It takes the keys that it speaks of out of `pinned`.
fn splitting_note(evidence: &Evidence, group: &Group, pinned: &mut Vec<&Stored>) -> Option<String> {
    let plain =
        group.usages.iter().all(|usage| usage.splittable) && group.stems.iter().all(Shape::starts_with_text);
    if !plain || group.stems.len() > MAX_PATTERNS {
        return None;
    }
    let databases: BTreeSet<u32> = group.usages.iter().flat_map(|usage| usage.databases()).collect();
    let own = pinned.extract_if(.., |Stored { key: (db, key), .. }| {
        databases.contains(db) && group.stems.iter().any(|stem| stem.matches(key))
    });
    let share = own.map(|stored| stored.bytes).sum::<f64>()
        / evidence.stored.iter().map(|stored| stored.bytes).sum::<f64>();
    (share >= NOTABLE_SHARE).then(|| {
        format!(
            "{} of the data is pinned for plain transactions alone. If they need not be atomic, as with a cache, \
             set split_transactions = [{}] under [clients] and ask again.",
            pinned_percent(share),
            quoted(&patterns(group)),
        )
    })
}

/// For large families that a new pin takes in although no request was seen to need that.
fn unproven_notes(evidence: &Evidence, pinned: &[&Stored]) -> Vec<String> {
    let mut bytes: BTreeMap<Shape, f64> = BTreeMap::new();
    for stored in pinned {
        if !is_pinned(&evidence.layout.pins, &stored.key) {
            *bytes.entry(Shape::of(&stored.key.1).stem()).or_default() += stored.bytes;
        }
    }
    let total: f64 = evidence.stored.iter().map(|stored| stored.bytes).sum();
    let needed =
        |stem: &Shape| evidence.usages.iter().flat_map(|usage| &usage.keys).any(|(_, key)| stem.matches(key));
    (bytes.into_iter().filter(|(stem, bytes)| bytes / total >= NOTABLE_SHARE && !needed(stem)))
        .map(|(stem, bytes)| {
            format!(
                "Keys like {} hold {} of the data and stay pinned, as too little was seen of their use. If no \
                 request uses one together with another key, add the pattern to the pin's `except`.",
                quoted(&[shortened(&stem)]),
                pinned_percent(bytes / total),
            )
        })
        .collect()
}

fn patterns(group: &Group) -> Vec<String> {
    group.stems.iter().take(MAX_PATTERNS).map(shortened).collect()
}

fn shortened(shape: &Shape) -> String {
    let text = shape.as_str();
    match text.floor_char_boundary(MAX_PATTERN_BYTES) {
        end if end < text.len() => format!("{}*", &text[..end]),
        _ => text.to_owned(),
    }
}

fn quoted(patterns: &[String]) -> String {
    patterns.iter().map(|pattern| format!("{pattern:?}")).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::{evidence, store, together, use_alone};
    use super::{Advice, Script, Usage};

    #[test]
    fn keys_used_together_form_groups_with_an_example_each() {
        let mut evidence = evidence();
        evidence.requests = 3;
        evidence.add(together(&["unacked", "tasks"]));
        evidence.add(together(&["unacked", "job-7"]));
        let script = Some(Script::Undeclared);
        evidence.add(Usage {
            command: "evalsha".into(),
            script,
            ..together(&["bull:mail:wait", "bull:mail:7"])
        });
        store(&mut evidence, "page:#", 90, true);
        store(&mut evidence, "bull:mail:#", 10, false);

        let advice = Advice::from(&evidence, Vec::new());
        assert_eq!(advice.findings.len(), 2);
        assert_eq!(advice.findings[0].keys, ["job-*", "tasks", "unacked"]);
        assert_eq!(advice.findings[0].pin.as_deref(), Some("db0"));
        assert_eq!(
            advice.findings[1].message,
            "Keys like \"bull:*\" are used together. With more than one shard, EVALSHA on \"bull:mail:wait\", \
             \"bull:mail:7\" in database 0 touches keys that it does not declare, and misplaces them or gets -CROSSSLOT."
        );
        assert_eq!(advice.spreadable_share, Some(0.9));
        assert!(advice.changed && advice.notes.is_empty(), "{advice:?}");
    }

    #[test]
    fn what_can_spread_and_what_is_pinned_add_up_to_the_whole() {
        let mut evidence = evidence();
        evidence.add(Usage { splittable: true, ..together(&[":1:row:1", ":1:row:2"]) });
        use_alone(&mut evidence, ":1:page:#", 50);
        store(&mut evidence, ":1:page:#", 127, true);
        store(&mut evidence, ":1:row:#", 73, true);

        let Advice { summary, notes, ranking, .. } = Advice::from(&evidence, Vec::new());
        assert!(summary.contains("about 64% of the data can spread"), "{summary}");
        assert!(notes[1].starts_with("36% of the data is pinned"), "{notes:?}");
        assert!(ranking[0].message.ends_with("It puts 36% of the data on one shard."), "{ranking:?}");
        assert_eq!(ranking[0].command, "keyway pin add db0 --db 0 --except ':*:page:*'");
    }

    #[test]
    fn a_small_pinned_share_is_rounded_like_the_rest() {
        for (pinned, shares) in [(16, ["about 99%", "puts 1%"]), (4, ["over 99%", "puts under 1%"])] {
            let mut evidence = evidence();
            evidence.add(together(&["queue:1", "queue:2"]));
            store(&mut evidence, "queue:#", pinned, false);
            store(&mut evidence, "page:#", 1000 - pinned, true);

            let Advice { summary, ranking, .. } = Advice::from(&evidence, Vec::new());
            assert!(summary.contains(shares[0]), "{summary}");
            assert!(ranking[0].message.contains(shares[1]), "{ranking:?}");
        }
    }

    #[test]
    fn notes_tell_how_more_could_spread() {
        let mut evidence = evidence();
        evidence.requests = 1;
        evidence.add(Usage { splittable: true, ..together(&["site-a:1", "site-a:2"]) });
        store(&mut evidence, "site-a:#", 60, true);
        store(&mut evidence, "report:#", 40, false);

        let notes = Advice::from(&evidence, Vec::new()).notes;
        assert!(
            notes[0].starts_with("60%") && notes[0].contains(r#"split_transactions = ["site-a:*"]"#),
            "{notes:?}"
        );
        assert!(notes[1].starts_with(r#"Keys like "report:*" hold 40%"#), "{notes:?}");
    }
}
