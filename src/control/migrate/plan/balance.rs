//! Deals slots among shards so that as few as possible change hands.
//!
//! A shard gives its highest slots first and each taker gets a run of them, which keeps ranges few.
//! Its `pinned` slots go last, since [`super::spread`] has placed those.

use std::cmp::Reverse;

use crate::hash::Slot;
use crate::topology::{Share, SlotSet};

/// Shards within this share of their due are even enough: sizes are estimates, and always changing.
const TOLERANCE: f64 = 0.02;

/// Gives each share its due by weight, to within one slot. Some share must have a weight.
pub fn by_weight(shares: &mut [Share], pinned: &SlotSet) {
    let total = total_weight(shares);
    let due = |share: &Share| u64::from(share.weight) * Slot::COUNT as u64;
    let mut counts: Vec<usize> = shares.iter().map(|share| (due(share) / total) as usize).collect();
    // Rounding leaves some over. They stay with the shares that have them already, where possible.
    let mut order: Vec<usize> = (0..shares.len()).filter(|&index| due(&shares[index]) % total != 0).collect();
    order.sort_by_key(|&index| {
        Reverse((shares[index].slots.len() > counts[index], due(&shares[index]) % total))
    });
    let left_over = Slot::COUNT - counts.iter().sum::<usize>();
    order.into_iter().take(left_over).for_each(|index| counts[index] += 1);
    deal(shares, &counts, pinned);
}

/// Gives the new share at `taker` its due, from the fullest shares. No other share gains a slot.
pub fn fill(shares: &mut [Share], taker: usize, pinned: &SlotSet) {
    let total = total_weight(shares);
    let due = (u64::from(shares[taker].weight) * Slot::COUNT as u64 + total / 2) / total;
    let mut counts: Vec<usize> = shares.iter().map(|share| share.slots.len()).collect();
    for _ in counts[taker] as u64..due {
        let load = |index: usize| counts[index] as f64 / f64::from(shares[index].weight);
        let givers = (0..shares.len()).filter(|&index| index != taker && counts[index] > 0);
        let Some(giver) = givers.max_by(|&a, &b| load(a).total_cmp(&load(b))) else { break };
        counts[giver] -= 1;
        counts[taker] += 1;
    }
    deal(shares, &counts, pinned);
}

/// Hands the slots of the share at `giver` to the emptiest shares. No other share loses a slot.
pub fn drain(shares: &mut [Share], giver: usize, pinned: &SlotSet) {
    let mut counts: Vec<usize> = shares.iter().map(|share| share.slots.len()).collect();
    while counts[giver] > 0 {
        let load = |index: usize| (counts[index] + 1) as f64 / f64::from(shares[index].weight);
        let takers = (0..shares.len()).filter(|&index| index != giver);
        let Some(taker) = takers.min_by(|&a, &b| load(a).total_cmp(&load(b))) else { break };
        counts[giver] -= 1;
        counts[taker] += 1;
    }
    deal(shares, &counts, pinned);
}

/// Moves slots from shares with more than their due of `bytes` to shares with less.
pub fn by_memory(shares: &mut [Share], bytes: impl Fn(Slot) -> f64) {
    let held: Vec<f64> = shares.iter().map(|share| share.slots.iter().map(&bytes).sum()).collect();
    let per_weight = held.iter().sum::<f64>() / total_weight(shares) as f64;
    let due = |share: &Share| per_weight * f64::from(share.weight);
    let surplus: Vec<f64> = shares.iter().zip(held).map(|(share, held)| held - due(share)).collect();
    if shares.iter().zip(&surplus).all(|(share, surplus)| surplus.abs() <= due(share) * TOLERANCE) {
        return;
    }
    shift(shares, surplus, bytes);
}

/// Moves slots from the shares with a `surplus` to those with a negative one. Slots of no `amount` stay.
pub fn shift(shares: &mut [Share], mut surplus: Vec<f64>, amount: impl Fn(Slot) -> f64) {
    let mut order: Vec<usize> = (0..shares.len()).collect();
    order.sort_by(|&a, &b| surplus[b].total_cmp(&surplus[a]));
    let (givers, takers) = order.split_at(order.partition_point(|&index| surplus[index] > 0.0));
    for &giver in givers {
        let slots: Vec<Slot> = shares[giver].slots.iter().rev().filter(|&slot| amount(slot) > 0.0).collect();
        for slot in slots {
            // Only if it brings the two closer to their due than they are.
            let size = amount(slot);
            let helps = |taker: &&usize| size < 2.0 * surplus[giver].min(-surplus[**taker]);
            if let Some(&taker) = takers.iter().rev().find(helps) {
                shares[giver].slots.remove(slot);
                shares[taker].slots.insert(slot);
                surplus[giver] -= size;
                surplus[taker] += size;
            }
        }
    }
}

fn total_weight(shares: &[Share]) -> u64 {
    shares.iter().map(|share| u64::from(share.weight)).sum::<u64>().max(1)
}

/// Leaves each share with its count of slots.
fn deal(shares: &mut [Share], counts: &[usize], pinned: &SlotSet) {
    let mut pool = Vec::new();
    for (share, &count) in shares.iter_mut().zip(counts) {
        let (first, rest): (Vec<Slot>, Vec<Slot>) =
            share.slots.iter().partition(|&slot| pinned.contains(slot));
        let given: Vec<Slot> = first.into_iter().chain(rest).skip(count).collect();
        given.iter().for_each(|&slot| share.slots.remove(slot));
        pool.extend(given);
    }
    let mut pool = pool.into_iter();
    for (share, &count) in shares.iter_mut().zip(counts) {
        let wanted = count - share.slots.len();
        share.slots.extend(pool.by_ref().take(wanted));
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::topology::{Layout, ShardId};

    pub fn dealt(weights: &[u32]) -> Vec<Share> {
        let share = |(id, &weight)| Share {
            shard: ShardId(id),
            weight,
            ring_name: id.to_string(),
            slots: SlotSet::default(),
        };
        let shares = (0..).zip(weights).map(share).collect();
        let mut layout = Layout { placement: Default::default(), pins: Vec::new(), shares };
        layout.deal_slots();
        layout.shares
    }

    fn counts(shares: &[Share]) -> Vec<usize> {
        shares.iter().map(|share| share.slots.len()).collect()
    }

    fn moved(before: &[Share], after: &[Share]) -> usize {
        let gained =
            |(old, new): (&Share, &Share)| new.slots.iter().filter(|&s| !old.slots.contains(s)).count();
        before.iter().zip(after).map(gained).sum()
    }

    #[test]
    fn a_fourth_shard_takes_a_quarter_and_nothing_else_moves() {
        let mut before = dealt(&[1, 1, 1, 0]);
        before[3].weight = 1;
        let mut after = before.clone();
        fill(&mut after, 3, &SlotSet::default());
        assert_eq!(counts(&after), [4096; 4]);
        assert_eq!(moved(&before, &after), 4096);
        assert_eq!(after[3].slots.ranges().len(), 3);
    }

    #[test]
    fn only_the_slots_of_a_leaving_shard_move() {
        let before = dealt(&[1, 4, 3]);
        let mut after = before.clone();
        drain(&mut after, 1, &SlotSet::default());
        assert_eq!(counts(&after), [4096, 0, 12288]);
        assert_eq!(moved(&before, &after), 8192);
    }

    #[test]
    fn a_rebalance_moves_only_surplus_and_a_second_one_nothing() {
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..40 {
            let weights: Vec<u32> = (0..rng.usize(1..9)).map(|_| rng.u32(1..6)).collect();
            let mut before = dealt(&weights);
            let unchanged = before.clone();
            by_weight(&mut before, &SlotSet::default());
            assert_eq!(before, unchanged, "freshly dealt: {weights:?}");

            before.iter_mut().skip(1).for_each(|share| share.weight = rng.u32(0..6));
            let mut after = before.clone();
            by_weight(&mut after, &SlotSet::default());
            let total = total_weight(&after) as f64;
            for share in &after {
                let due = f64::from(share.weight) * Slot::COUNT as f64 / total;
                assert!((share.slots.len() as f64 - due).abs() < 1.0);
            }
            let surplus = counts(&before).into_iter().zip(counts(&after)).map(|(a, b)| a.saturating_sub(b));
            assert_eq!(moved(&before, &after), surplus.sum::<usize>());
            assert_eq!(counts(&after).iter().sum::<usize>(), Slot::COUNT);
        }
    }

    #[test]
    fn memory_is_evened_out_around_a_slot_that_is_too_large_to_help() {
        let bytes = |slot: Slot| if slot.index() == 8000 { 10_000.0 } else { 1.0 };
        let before = dealt(&[1, 1]);
        let mut after = before.clone();
        by_memory(&mut after, bytes);
        assert_eq!(moved(&before, &after), 4999);
        assert!(after[0].slots.iter().any(|slot| slot.index() == 8000));

        let even = after.clone();
        by_memory(&mut after, bytes);
        assert_eq!(after, even);
    }
}
