//! Finds keys on a shard that does not own them. It changes nothing.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::diff::LayoutDiff;
use crate::control::bulk;
use crate::control::copy::fault::{Fault, printable};
use crate::control::copy::masters::Masters;
use crate::control::copy::scan::Scan;
use crate::control::error::ControlError;
use crate::control::nodes::NodeDialer;
use crate::control::state::{Operations, State, tasks};
use crate::hub::Hub;
use crate::store::{Operation, OperationId, Record};
use crate::topology::{Router, ShardId};

/// How many misplaced keys are named, over all shards.
const EXAMPLES: usize = 100;

#[derive(Serialize, Deserialize)]
pub struct Findings {
    pub scanned: u64,
    pub misplaced: u64,
    pub shards: Vec<ShardFindings>,
    pub examples: Vec<Stray>,
}

#[derive(Serialize, Deserialize)]
pub struct ShardFindings {
    pub name: String,
    pub scanned: u64,
    pub misplaced: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Stray {
    /// Escaped, and cut if it is long.
    pub key: String,
    pub db: u32,
    pub shard: String,
    pub owner: String,
}

/// Starts an operation that counts the keys on shards that do not own them.
pub async fn start_audit(
    hub: &Arc<Hub>,
    state: &Arc<State>,
    operations: &Operations,
    dialer: &NodeDialer,
) -> Result<Operation, ControlError> {
    let work = {
        let (hub, state, operations, dialer) =
            (hub.clone(), state.clone(), operations.clone(), dialer.clone());
        move |id| bulk::run(async move { audit_all(&hub, &state, &operations, &dialer, id).await })
    };
    tasks::start(state, operations, "audit", "look for misplaced keys", work).await
}

async fn audit_all(
    hub: &Arc<Hub>,
    state: &State,
    operations: &Operations,
    dialer: &NodeDialer,
    id: OperationId,
) -> Result<serde_json::Value, ControlError> {
    let record = state.record();
    let masters = Masters::new(hub, dialer, record.topology.clone());
    let rules = Rules::of(&record);
    let audits =
        record.topology.shards.iter().map(|shard| audit_shard(&masters, shard.id, &rules, operations, id));
    let (shards, examples): (Vec<_>, Vec<_>) = try_join_all(audits).await?.into_iter().unzip();
    if !rules.still_hold(&record, &state.record()) {
        return Err(ControlError::Conflict("a move began during the audit; run it again".to_owned()));
    }
    let findings = Findings {
        scanned: shards.iter().map(|shard| shard.scanned).sum(),
        misplaced: shards.iter().map(|shard| shard.misplaced).sum(),
        shards,
        examples: examples.into_iter().flatten().take(EXAMPLES).collect(),
    };
    serde_json::to_value(findings).map_err(|error| ControlError::Unavailable(error.to_string()))
}

/// Where keys may be.
struct Rules {
    router: Router,
    /// While a move is under way, a moving key may be at both its ends.
    moving: Option<LayoutDiff>,
}

impl Rules {
    fn of(record: &Record) -> Rules {
        let moving = record.migration.as_ref().and_then(|migration| {
            let (topology, next) = migration.heading(&record.topology)?;
            Some(LayoutDiff::new(&topology, next))
        });
        Rules { router: Router::new(&record.topology), moving }
    }

    /// Whether no move has begun between the two records.
    fn still_hold(&self, then: &Record, now: &Record) -> bool {
        let operation = |record: &Record| record.migration.as_ref().map(|migration| migration.operation);
        match operation(now) {
            Some(_) => operation(now) == operation(then),
            None => self.moving.is_some() || now.topology.moved_at == then.topology.moved_at,
        }
    }
}

async fn audit_shard(
    masters: &Masters,
    id: ShardId,
    rules: &Rules,
    operations: &Operations,
    operation: OperationId,
) -> Result<(ShardFindings, Vec<Stray>), Fault> {
    let name = masters.shard(id)?.name.clone();
    let mut scan = Scan::open(masters, id).await?;
    operations.report(operation, |progress| {
        "scanning".clone_into(&mut progress.phase);
        progress.keys_total += scan.databases().iter().map(|database| database.keys).sum::<u64>();
    });
    let (mut findings, mut examples) = (ShardFindings { name, scanned: 0, misplaced: 0 }, Vec::new());
    while let Some(page) = scan.page().await? {
        for key in &page.keys {
            let owner = &masters.topology.shards[rules.router.shard(page.db, key)];
            let moved = || rules.moving.as_ref()?.key_move(page.db, key);
            if owner.id == id || moved().is_some_and(|moved| moved.from == id || moved.to == id) {
                continue;
            }
            findings.misplaced += 1;
            if examples.len() < EXAMPLES {
                let (shard, owner) = (findings.name.clone(), owner.name.clone());
                examples.push(Stray { key: printable(key), db: page.db, shard, owner });
            }
        }
        findings.scanned += page.keys.len() as u64;
        operations.report(operation, |progress| progress.keys_done += page.keys.len() as u64);
    }
    Ok((findings, examples))
}
