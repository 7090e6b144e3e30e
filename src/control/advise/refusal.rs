//! The check that keeps a second shard from breaking requests that work on one.

use std::collections::BTreeSet;

use super::groups;
use super::usage::Usage;
use crate::control::error::ControlError;
use crate::control::fleet::Settler;
use crate::control::state::State;
use crate::hash::Glob;
use crate::hub::{CrossSlotRequest, Hub};
use crate::topology::{CrossShard, Layout};

const EXAMPLES: usize = 3;

/// Fails while a second shard would break a request that any proxy has recorded, under the pins in force.
/// Returns what those will cost that are served across shards.
pub async fn judge_second_shard(
    hub: &Hub,
    state: &State,
    settler: &Settler,
) -> Result<Option<String>, ControlError> {
    let recorded = settler.cross_slot_requests().await?;
    let (topology, settings) = (&state.record().topology, hub.settings());
    judge(recorded, &topology.layout, topology.cross_shard, &settings.config.clients.split_transactions)
        .map_err(ControlError::Conflict)
}

fn judge(
    recorded: Vec<CrossSlotRequest>,
    layout: &Layout,
    mode: CrossShard,
    split_transactions: &[Glob],
) -> Result<Option<String>, String> {
    let unpinnable = recorded.iter().filter(|request| request.needs_one_shard());
    let unpinnable: BTreeSet<_> = unpinnable.map(CrossSlotRequest::shown_command).collect();
    if !unpinnable.is_empty() {
        return Err(format!(
            "a second shard would break {}: commands that do not name their keys need a single shard, and no pin \
             changes that. To add the shard regardless, use --force (\"force\": true)",
            Vec::from_iter(unpinnable).join(", ")
        ));
    }
    let mut usages: Vec<Usage> = recorded.into_iter().map(Usage::from).collect();
    usages.retain(|usage| usage.crosses(layout) && !usage.is_split(split_transactions));
    usages.sort();
    let groups = groups::of(&usages.iter().collect::<Vec<_>>());
    let examples: Vec<String> =
        groups.iter().take(EXAMPLES).map(|group| group.usages[0].to_string()).collect();
    let examples = examples.join("; ");
    match mode {
        _ if examples.is_empty() => Ok(None),
        CrossShard::Atomic => Ok(Some(format!(
            "Some requests have keys that may lie on both shards, such as {examples}. They keep working, but \
             each then locks its keys and takes a few round trips in place of one, and some copy values \
             between the shards. `keyway advise` finds the pins that spare the frequent ones."
        ))),
        CrossShard::Refuse => Err(format!(
            "a second shard would break requests whose keys cross slots, such as {examples}. `keyway advise` finds \
             the pins that keep them working: apply those first, or have them served across shards with `keyway \
             placement --cross-shard atomic`. To add the shard regardless, use --force (\"force\": true)"
        )),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::fixtures::{evidence, pins, together};
    use super::{CrossShard, CrossSlotRequest, Glob, Layout, Usage, judge};

    fn objection(recorded: Vec<CrossSlotRequest>, layout: &Layout, split: &[Glob]) -> Option<String> {
        judge(recorded, layout, CrossShard::Refuse, split).err()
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
        let (mut layout, split) = (evidence().layout, [Glob::new("cache:*")]);

        let reason = objection(recorded.clone(), &layout, &[]).unwrap();
        for part in [
            r#"a transaction on "q:a", "q:b" in database 0"#,
            "cache:1",
            "no keys in database 2",
            "keyway advise",
        ] {
            assert!(reason.contains(part), "{reason}");
        }
        layout.pins = pins(json!([{"name": "queues", "keys": ["q:*"]}, {"name": "scripts", "db": 2}]));
        assert!(!objection(recorded.clone(), &layout, &[]).unwrap().contains("q:a"));
        assert_eq!(objection(recorded, &layout, &split), None);
    }
}
