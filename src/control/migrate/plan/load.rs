//! Deals slots so that the masters spend about the same time on commands.
//!
//! A pin or a hot key makes one slot as heavy as thousands. Those are parted first, since that moves
//! the least data, and the light slots then fill up what is left.

use super::{balance, spread};
use crate::control::advise::Timed;
use crate::hash::Slot;
use crate::topology::{Layout, Share, SlotSet};

/// Load varies from one second to the next, so less than this much above the due is even enough.
const TOLERANCE: f64 = 0.1;
/// A slot is heavy from this share of an average shard's load.
const HEAVY: f64 = 0.02;
/// A light slot with fewer sampled calls was hit by chance, and tells no more than its neighbours.
const MIN_CALLS: u32 = 5;

/// For each slot, its share of all the command time.
pub struct Load {
    by_slot: Vec<f64>,
    heavy: SlotSet,
}

impl Load {
    /// `None` if the nodes were idle.
    pub fn estimate(layout: &Layout, timed: &[Timed]) -> Option<Load> {
        let total = Some(timed.iter().map(|call| call.micros).sum::<f64>()).filter(|&total| total > 0.0)?;
        let (mut by_slot, mut calls) = (vec![0.0; Slot::COUNT], vec![0; Slot::COUNT]);
        for call in timed {
            by_slot[call.slot.index()] += call.micros / total;
            calls[call.slot.index()] += 1;
        }
        let pinned = spread::pin_slots(layout);
        let least = |slot| if pinned.contains(slot) { 0.0 } else { HEAVY / layout.shares.len() as f64 };
        let heavy: SlotSet = Slot::all().filter(|&slot| by_slot[slot.index()] > least(slot)).collect();
        let is_unsure =
            |&slot: &Slot| calls[slot.index()] < MIN_CALLS && !heavy.contains(slot) && !pinned.contains(slot);
        for share in &layout.shares {
            let unsure: Vec<usize> = share.slots.iter().filter(is_unsure).map(Slot::index).collect();
            let mean = unsure.iter().map(|&slot| by_slot[slot]).sum::<f64>() / unsure.len() as f64;
            unsure.into_iter().for_each(|slot| by_slot[slot] = mean);
        }
        Some(Load { by_slot, heavy })
    }

    pub fn of(&self, slots: &SlotSet) -> f64 {
        slots.iter().fold(0.0, |sum, slot| sum + self.by_slot[slot.index()])
    }

    pub fn even_out(&self, shares: &mut [Share]) {
        let due = 1.0 / shares.iter().map(weight).sum::<f64>();
        if shares.iter().all(|share| self.of(&share.slots) <= due * weight(share) * (1.0 + TOLERANCE)) {
            return;
        }
        let heavy = self.part_heavy_slots(shares, due);
        let level = level(shares, &heavy);
        let surplus = shares.iter().zip(heavy).map(|(share, heavy)| {
            let held = self.of(&share.slots);
            // Moving all a shard's data is not worth a relief that nobody would feel.
            let surplus = held - heavy.max(level * weight(share));
            if surplus < held * TOLERANCE / 2.0 { surplus.min(0.0) } else { surplus }
        });
        let surplus = surplus.collect();
        balance::shift(shares, surplus, |slot| {
            if self.heavy.contains(slot) { 0.0 } else { self.by_slot[slot.index()] }
        });
    }

    /// Moves heavy slots off the shares that are over their `due` by weight, while another share has less
    /// in heavy slots even then. Returns what each share has in them afterwards.
    fn part_heavy_slots(&self, shares: &mut [Share], due: f64) -> Vec<f64> {
        let mut held: Vec<f64> = shares.iter().map(|share| self.of(&share.slots)).collect();
        let mut heavy: Vec<f64> =
            shares.iter().map(|share| self.of(&share.slots.intersection(&self.heavy))).collect();
        loop {
            let level = |at: usize, more: f64| (heavy[at] + more) / weight(&shares[at]);
            let takers = (0..shares.len()).filter(|&at| shares[at].weight > 0);
            let emptiest = |&a: &usize, &b: &usize| {
                level(a, 0.0).total_cmp(&level(b, 0.0)).then(held[a].total_cmp(&held[b]))
            };
            let Some(taker) = takers.min_by(emptiest) else { return heavy };
            let best_move = |giver: usize| {
                let slots = shares[giver].slots.intersection(&self.heavy);
                let sized = slots.iter().map(|slot| (giver, slot, self.by_slot[slot.index()]));
                let peak = |size: f64| level(giver, -size).max(level(taker, size));
                (sized.filter(|&(.., size)| level(taker, size * (1.0 + TOLERANCE)) < level(giver, 0.0)))
                    .min_by(|a, b| peak(a.2).total_cmp(&peak(b.2)))
            };
            let is_over = |&at: &usize| held[at] > due * weight(&shares[at]) * (1.0 + TOLERANCE / 2.0);
            let mut givers: Vec<usize> = (0..shares.len()).filter(is_over).collect();
            givers.sort_by(|&a, &b| level(b, 0.0).total_cmp(&level(a, 0.0)));
            let Some((giver, slot, size)) = givers.into_iter().find_map(best_move) else { return heavy };
            spread::give(shares, slot, taker);
            for loads in [&mut held, &mut heavy] {
                loads[giver] -= size;
                loads[taker] += size;
            }
        }
    }
}

fn weight(share: &Share) -> f64 {
    share.weight.into()
}

/// The load by weight up to which light slots fill the shares. Those with more in `heavy` slots get none.
fn level(shares: &[Share], heavy: &[f64]) -> f64 {
    let mut level = f64::MAX;
    loop {
        let (over, under): (Vec<_>, Vec<_>) =
            shares.iter().zip(heavy).partition(|(share, heavy)| **heavy > level * weight(share));
        let left = 1.0 - over.iter().map(|(_, heavy)| **heavy).sum::<f64>();
        let lower = left / under.iter().map(|(share, _)| weight(share)).sum::<f64>();
        if !(0.0..level).contains(&lower) {
            return level;
        }
        level = lower;
    }
}

#[cfg(test)]
mod tests {
    use super::super::balance::tests::dealt;
    use super::*;

    /// The shards' percentages after a rebalance, and how many slots it moved. `heavy` gives the first
    /// shard's first slots their percentages, and the rest is spread over all slots.
    fn rebalanced(weights: &[u32], heavy: &[f64]) -> (Vec<f64>, usize) {
        let layout = Layout { placement: Default::default(), pins: Vec::new(), shares: dealt(weights) };
        let light = (100.0 - heavy.iter().sum::<f64>()) / Slot::COUNT as f64;
        let call = |slot: Slot| Timed {
            key: (0, Vec::new()),
            slot,
            micros: light + heavy.get(slot.index()).unwrap_or(&0.0),
        };
        let load = Load::estimate(&layout, &Vec::from_iter(Slot::all().map(call))).unwrap();
        let mut shares = layout.shares.clone();
        load.even_out(&mut shares);
        let mut again = shares.clone();
        load.even_out(&mut again);
        assert_eq!(again, shares, "a second rebalance moves nothing");
        let kept: usize =
            shares.iter().zip(&layout.shares).map(|(a, b)| a.slots.intersection(&b.slots).len()).sum();
        (shares.iter().map(|share| (load.of(&share.slots) * 100.0).round()).collect(), Slot::COUNT - kept)
    }

    #[test]
    fn two_heavy_slots_are_parted_however_many_shards_there_are() {
        assert_eq!(rebalanced(&[1; 2], &[30.0, 30.0]), (vec![50.0, 50.0], 1));
        assert_eq!(rebalanced(&[1; 5], &[50.0, 50.0]), (vec![50.0, 50.0, 0.0, 0.0, 0.0], 1));
    }

    #[test]
    fn light_slots_fill_up_around_a_heavy_one_by_weight() {
        assert_eq!(rebalanced(&[1, 1, 3], &[60.0]).0, [60.0, 10.0, 30.0]);
    }

    #[test]
    fn nothing_moves_for_little_gain() {
        assert_eq!(rebalanced(&[1; 3], &[3.0]).1, 0);
        assert_eq!(rebalanced(&[1; 3], &[94.0]).1, 0);
    }
}
