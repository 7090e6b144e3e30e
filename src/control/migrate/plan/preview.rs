//! The answer to a dry run: what would move, and how even the shards would be.

use std::collections::BTreeMap;

use super::goal::{self, Goal};
use super::pin_changes;
use crate::control::copy::fault::Fault;
use crate::control::copy::masters::Masters;
use crate::control::migrate::diff::{router_for, slot_moves};
use crate::control::migrate::request::{Alternative, Plan, PlannedMove, PlannedShard};
use crate::control::migrate::sample::{self, Amount};
use crate::node::sample::{Detail, SampledKey};
use crate::topology::{Algorithm, Layout, Router, Shard, ShardId, Topology};

/// Keys sampled in all. The error of a share is then about a quarter of a percent.
pub const SAMPLE: u64 = 40_000;

/// Where a layout would put the sampled keys.
struct Forecast {
    layout: Layout,
    ids: Vec<ShardId>,
    router: Router,
    held: BTreeMap<ShardId, Amount>,
    moves: BTreeMap<(ShardId, ShardId), Amount>,
}

impl Forecast {
    fn new(topology: &Topology, layout: Layout) -> Forecast {
        let router = router_for(topology, &layout);
        let ids = topology.shards.iter().map(|shard| shard.id).collect();
        Forecast { layout, ids, router, held: BTreeMap::new(), moves: BTreeMap::new() }
    }

    /// Returns where the key would go from the shard `from`.
    fn place(&mut self, sampled: &SampledKey, from: ShardId) -> ShardId {
        let to = self.ids[self.router.shard(sampled.db, &sampled.name)];
        self.held.entry(to).or_default().add(sampled);
        if to != from {
            self.moves.entry((from, to)).or_default().add(sampled);
        }
        to
    }

    fn keys(&self) -> f64 {
        self.held.values().map(|amount| amount.keys).sum()
    }

    fn moved(&self) -> f64 {
        rounded(self.moves.values().map(|amount| amount.keys).sum::<f64>() / self.keys().max(1.0))
    }

    fn imbalance(&self) -> f64 {
        let weight: f64 = self.layout.shares.iter().map(|share| f64::from(share.weight)).sum();
        let over_due = self.layout.shares.iter().filter(|share| share.weight > 0).filter_map(|share| {
            Some(self.held.get(&share.shard)?.keys / (self.keys() * f64::from(share.weight) / weight))
        });
        rounded(over_due.fold(1.0, f64::max))
    }
}

/// `masters` must include the shard that joins.
pub async fn preview(masters: &Masters, goal: &Goal) -> Result<Plan, Fault> {
    let topology = &*masters.topology;
    let mut planned = Forecast::new(topology, goal.next.clone());
    let mut alternatives = [Algorithm::Slots, Algorithm::Ketama, Algorithm::Modulo].map(|algorithm| {
        let layout = goal::under(&goal.next, algorithm);
        (grown(topology, &layout), Forecast::new(topology, layout))
    });
    let mut shards = topology.layout.owners();
    shards.extend(topology.transition.iter().flat_map(|transition| transition.next.owners()));
    let limit = SAMPLE.div_ceil(shards.len().max(1) as u64);
    let visit = |shard, sampled: SampledKey| {
        planned.place(&sampled, shard);
        for (grown, forecast) in &mut alternatives {
            grown.place(&sampled, forecast.place(&sampled, shard));
        }
    };
    let exact = sample::take(masters, shards, limit, Detail::Size, visit).await?;

    let moves = moves(topology, &planned);
    let alternative = |(grown, forecast): &(Forecast, Forecast)| Alternative {
        algorithm: forecast.layout.placement.algorithm,
        moved: forecast.moved(),
        imbalance: forecast.imbalance(),
        moved_by_next_shard: grown.moved(),
    };
    let pins = pin_changes::compare(topology, &goal.next);
    Ok(Plan {
        summary: goal.summary.clone(),
        warnings: pin_changes::warnings(&pins),
        needs_force: false,
        pins,
        exact,
        keys: moves.iter().map(|planned| planned.keys).sum(),
        bytes: moves.iter().map(|planned| planned.bytes).sum(),
        moved: planned.moved(),
        imbalance: planned.imbalance(),
        moves,
        shards: shards_after(topology, &planned),
        algorithms: alternatives.iter().map(alternative).collect(),
        notes: Vec::new(),
    })
}

/// The forecast for `layout` with one more shard of average weight.
fn grown(topology: &Topology, layout: &Layout) -> Forecast {
    let (id, mut topology) = (ShardId(u32::MAX), topology.clone());
    topology.shards.extend(topology.shards.first().cloned().map(|shard| Shard { id, ..shard }));
    let weight =
        layout.shares.iter().map(|share| share.weight).sum::<u32>() / layout.shares.len().max(1) as u32;
    // A name that sorts last, as the next of a numbered series does.
    let last = layout.shares.iter().map(|share| &share.ring_name).max_by_key(|name| (name.len(), *name));
    let name = format!("{}+", last.map_or("", |name| name));
    Forecast::new(&topology, goal::with_share(layout, id, weight.max(1), name))
}

fn moves(topology: &Topology, planned: &Forecast) -> Vec<PlannedMove> {
    let by_slots = slot_moves(&topology.layout, &planned.layout).unwrap_or_default();
    let mut slots: BTreeMap<_, _> =
        by_slots.into_iter().map(|(from, to, slots)| ((from, to), slots)).collect();
    for &pair in planned.moves.keys() {
        slots.entry(pair).or_default();
    }
    let describe = |((from, to), slots)| {
        let Amount { keys, bytes } = planned.moves.get(&(from, to)).copied().unwrap_or_default();
        let (from, to) = (name(topology, from), name(topology, to));
        PlannedMove { from, to, slots, keys: keys.round() as u64, bytes: bytes.round() as u64 }
    };
    slots.into_iter().map(describe).collect()
}

fn shards_after(topology: &Topology, planned: &Forecast) -> Vec<PlannedShard> {
    let shards = planned.layout.shares.iter().map(|share| {
        let Amount { keys, bytes } = planned.held.get(&share.shard).copied().unwrap_or_default();
        PlannedShard {
            name: name(topology, share.shard),
            weight: share.weight,
            slots: share.slots.len(),
            keys: keys.round() as u64,
            bytes: bytes.round() as u64,
            load_before: None,
            load: None,
        }
    });
    shards.collect()
}

fn name(topology: &Topology, id: ShardId) -> String {
    topology.shard(id).map(|shard| shard.name.clone()).unwrap_or_default()
}

/// To four places, which is more than a sample can tell. The sum of no shares would be -0.
pub fn rounded(ratio: f64) -> f64 {
    (ratio.abs() * 10_000.0).round() / 10_000.0
}
