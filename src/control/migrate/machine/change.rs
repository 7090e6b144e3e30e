//! The commits of a move, as functions on the record. Each leaves a state that can be served from
//! and resumed.

use std::collections::BTreeSet;

use serde_json::json;

use crate::control::copy::epochs::MasterEpochs;
use crate::control::copy::fault::Fault;
use crate::control::migrate::diff::{LayoutDiff, slot_moves};
use crate::store::migration::{Custody, Ending, Migration, Stage};
use crate::store::{Outcome, Record};
use crate::topology::{ShardId, Share, SlotSet, Topology, Transition};

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// Lets the held requests go on, to where they would have gone.
    Release,
    /// Joins the new shard and opens the transition.
    Begin,
    Hold {
        slots: SlotSet,
        sources: BTreeSet<ShardId>,
    },
    /// Hands the slots over and releases all that were held.
    Flip {
        slots: SlotSet,
        keys: u64,
        relied_on: MasterEpochs,
    },
    Abandon(Ending),
    /// Ends the operation, although copies remain to be removed. `unconfirmed` says why a shard that received
    /// keys could not be reached, and makes the operation fail.
    Report {
        unconfirmed: Option<String>,
    },
    Close {
        relied_on: MasterEpochs,
    },
}

impl Change {
    /// After an error, `record` must be discarded.
    pub fn apply(&self, record: &mut Record) -> Result<(), Fault> {
        let Some(mut migration) = record.migration.take() else { return Ok(()) };
        record.holds.flipping.clear();
        record.holds.slots = SlotSet::default();
        match self {
            Change::Release => {}
            Change::Begin => begin(&mut record.topology, &mut migration),
            Change::Hold { slots, sources } => {
                record.holds.flipping.extend(sources);
                record.holds.slots = slots.clone();
            }
            Change::Flip { slots, keys, relied_on } => {
                relied_on.check(record)?;
                if let Some(transition) = &mut record.topology.transition {
                    transition.flipped.insert_all(slots);
                }
                migration.keys_moved += keys;
                note_progress(&record.topology, &mut migration);
            }
            Change::Abandon(ending) => match migration.stage {
                Stage::Checking { .. } => {
                    report(record, &migration, ending);
                    return Ok(());
                }
                Stage::Moving => migration.stage = Stage::Closing(ending.clone()),
                Stage::Closing(_) => {}
            },
            Change::Report { unconfirmed } => match (&migration.stage, unconfirmed) {
                (Stage::Closing(Ending::Done), Some(reason)) => {
                    let reason =
                        format!("the slots have flipped, but the sources keep their copies: {reason}");
                    report(record, &migration, &Ending::Failed(reason));
                }
                (Stage::Closing(ending), _) => report(record, &migration, ending),
                _ => {}
            },
            Change::Close { relied_on } => {
                relied_on.check(record)?;
                if let Stage::Closing(ending) = &migration.stage {
                    close(&mut record.topology, ending);
                    report(record, &migration, ending);
                    return Ok(());
                }
            }
        }
        record.migration = Some(migration);
        Ok(())
    }
}

fn begin(topology: &mut Topology, migration: &mut Migration) {
    let Stage::Checking { next, joining } = migration.stage.clone() else { return };
    if let Some(shard) = joining {
        topology.next_shard_id = ShardId(shard.id.0 + 1);
        topology.shards.push(*shard);
    }
    topology.transition.get_or_insert(Transition { next, flipped: SlotSet::default() });
    migration.stage = Stage::Moving;
    note_progress(topology, migration);
}

/// Notes who has received slots, and whether any are left to flip.
fn note_progress(topology: &Topology, migration: &mut Migration) {
    let Some(Transition { next, flipped }) = &topology.transition else { return };
    let diff = LayoutDiff::new(topology, next);
    for target in diff.ends(flipped).targets {
        migration.receivers.entry(target).or_insert(Custody::Kept);
    }
    if diff.remaining(flipped).is_empty() {
        migration.stage = Stage::Closing(Ending::Done);
    }
}

/// Ends the transition without moving a key, and drops the shards that have no share left.
///
/// Where hashes or pins change, no single layout describes a transition that stopped halfway. It
/// then stays in force until a later operation completes it.
pub fn close(topology: &mut Topology, ending: &Ending) {
    let Some(Transition { next, flipped }) = topology.transition.take() else { return };
    let layout = &mut topology.layout;
    if *ending == Ending::Done {
        *layout = next;
    } else if slot_moves(layout, &next).is_some() {
        layout.shares.iter_mut().for_each(|share| share.slots.remove_all(&flipped));
        for share in next.shares {
            let gained = share.slots.intersection(&flipped);
            match layout.shares.iter_mut().find(|own| own.shard == share.shard) {
                Some(own) => own.slots.insert_all(&gained),
                None if gained.is_empty() => {}
                None => layout.shares.push(Share { slots: gained, ..share }),
            }
        }
    } else if !flipped.is_empty() {
        topology.transition = Some(Transition { next, flipped });
        return;
    }
    topology.shards.retain(|shard| layout.share(shard.id).is_some());
}

fn report(record: &mut Record, migration: &Migration, ending: &Ending) {
    let doubted = migration.doubted().into_iter().find_map(|id| record.topology.shard(id));
    let loss = doubted.map(|shard| {
        Ending::Failed(format!(
            "shard {:?} has a new master that may lack the keys that had moved to it; \
             the sources keep their copies, which `keyway audit` finds",
            shard.name
        ))
    });
    let ending = loss.as_ref().unwrap_or(ending);
    let outcome = match ending {
        Ending::Done => Outcome::Done(json!({ "keys_moved": migration.keys_moved })),
        Ending::Cancelled => Outcome::Cancelled,
        Ending::Failed(reason) => Outcome::Failed(reason.clone()),
    };
    if let Some(operation) =
        record.operation_mut(migration.operation).filter(|operation| operation.is_running())
    {
        operation.progress.phase.clear();
        operation.progress.keys_done = migration.keys_moved;
        if *ending == Ending::Done {
            operation.progress.keys_total = migration.keys_moved;
            operation.progress.slots_done = operation.progress.slots_total;
        }
    }
    record.finish_operation(migration.operation, outcome);
}
