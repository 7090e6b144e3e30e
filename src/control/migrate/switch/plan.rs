//! Checks a request to switch, and stores it for the leader or says what it would do.

use std::collections::BTreeMap;

use serde_json::json;

use super::strays::{self, Finder};
use crate::control::bulk;
use crate::control::copy::fault::Fault;
use crate::control::copy::masters::Masters;
use crate::control::error::ControlError;
use crate::control::migrate::planner::{Planner, require_idle};
use crate::control::migrate::request::{Answer, ChangeCrossShard, Plan, PlannedMove};
use crate::store::{Outcome, Record, Switch};
use crate::topology::{CrossShard, SlotSet};

/// How many keys of each master a dry run looks at. The request waits for them.
const PREVIEWED: u64 = 2_000_000;

pub async fn request(
    planner: Planner<'_>,

    ChangeCrossShard { cross_shard: to, max_keys_per_second, dry_run }: ChangeCrossShard,
) -> Result<Answer, ControlError> {
    let record = planner.state.record();
    require_idle(&record)?;
    if to.is_atomic() {
        record.topology.check_atomic_for_cluster().map_err(ControlError::Conflict)?;
        planner.settler.require_new_proxies().await?;
    }
    let summary = format!("switch cross_shard to {to}");
    if dry_run {
        let masters = Masters::new(planner.hub, planner.dialer, record.topology.clone());
        return Ok(Answer::Planned(bulk::run(preview(masters, to, summary)).await?));
    }
    let begin = |record: &mut Record| {
        require_idle(record)?;
        let operation = record.begin_operation("cross-shard", summary.clone());
        if record.topology.cross_shard == to {
            record.finish_operation(operation, Outcome::Done(json!({"keys_moved": 0})));
        } else {
            record.switch = Some(Switch { operation, to, max_keys_per_second, keys_moved: 0 });
        }
        Ok(operation)
    };
    let id = planner.state.commit(begin).await?;
    planner.operations.get(id).map(Answer::Started)
}

async fn preview(masters: Masters, to: CrossShard, summary: String) -> Result<Plan, Fault> {
    let topology = &masters.topology;
    let mut plan = Plan { summary, exact: true, imbalance: 1.0, ..Plan::default() };
    if topology.cross_shard == to {
        plan.notes.push(format!("cross_shard is \"{to}\" already."));
    } else if to.is_refuse() {
        plan.notes.push(
            "With several shards, requests whose keys cross slots will get CROSSSLOT, and a script will find \
             only the keys on the node of those that it declares."
                .to_owned(),
        );
    } else if topology.shards.len() > 1 {
        let finder = Finder::new(&masters);
        let (seen, is_whole) = finder.scan(&masters, PREVIEWED).await?;
        let strays = finder.present(&masters).await?;
        strays::require_unique(&masters, &strays).await?;
        let name = |id| topology.shard(id).map(|shard| shard.name.clone()).unwrap_or_default();
        let mut moves = BTreeMap::new();
        for (stray, bytes) in strays::sizes(&masters, &strays).await? {
            let planned = moves.entry((stray.source, stray.owner)).or_insert_with(|| {
                let (from, to) = (name(stray.source), name(stray.owner));
                PlannedMove { from, to, slots: SlotSet::default(), keys: 0, bytes: 0 }
            });
            planned.keys += 1;
            planned.bytes += bytes.unsigned_abs();
        }
        plan.moves = moves.into_values().collect();
        plan.keys = plan.moves.iter().map(|planned| planned.keys).sum();
        plan.bytes = plan.moves.iter().map(|planned| planned.bytes).sum();
        (plan.exact, plan.moved) = (is_whole, plan.keys as f64 / seen.max(1) as f64);
        plan.notes.extend((!is_whole).then(|| format!("Only the first {seen} keys were looked at.")));
    }
    Ok(plan)
}
