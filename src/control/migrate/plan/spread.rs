//! Keeps pins from piling up on one shard.
//!
//! A pin's keys lie in the slot of its name, so a pin moves with that slot. Its load is not known
//! when it is made; pins are counted here, and [`super::load`] weighs them.

use crate::hash::Slot;
use crate::topology::{Algorithm, Layout, Share, SlotSet};

/// The slots that hold pins. None under `ketama` and `modulo`.
pub fn pin_slots(layout: &Layout) -> SlotSet {
    let pins = layout.pins.iter().filter(|_| layout.placement.algorithm == Algorithm::Slots);
    pins.map(|pin| layout.slot_of_pin(&pin.name)).collect()
}

/// Moves the pins that `previous` lacks to shards with fewer pins, where there are such.
pub fn new_pins(previous: &Layout, next: &mut Layout) {
    let mut new = pin_slots(next);
    previous.pins.iter().for_each(|pin| new.remove(next.slot_of_pin(&pin.name)));
    even_out(next, &new, has_slots);
}

/// Evens out all the pins by number.
pub fn all_pins(layout: &mut Layout) {
    even_out(layout, &SlotSet::all(), has_slots);
}

/// Gives the share that has just joined its part of the pins.
pub fn to_new_shard(layout: &mut Layout) {
    let new_shard = layout.shares.last().map(|share| share.shard);
    even_out(layout, &SlotSet::all(), |share| Some(share.shard) == new_shard);
}

/// Hands out the pins of the shares that have no weight.
pub fn from_weightless(layout: &mut Layout) {
    let weightless = layout.shares.iter().filter(|share| share.weight == 0);
    let slots = weightless.flat_map(|share| share.slots.iter()).collect();
    even_out(layout, &slots, |_| true);
}

/// Gives `slot` to the share at `taker`.
pub fn give(shares: &mut [Share], slot: Slot, taker: usize) {
    shares.iter_mut().for_each(|share| share.slots.remove(slot));
    shares[taker].slots.insert(slot);
}

/// A shard that was emptied by hand is meant to stay so.
fn has_slots(share: &Share) -> bool {
    !share.slots.is_empty()
}

/// Moves pins of the `movable` slots for as long as that evens out their number by weight.
fn even_out(layout: &mut Layout, movable: &SlotSet, may_take: impl Fn(&Share) -> bool) {
    let pinned = pin_slots(layout);
    let shares = &mut layout.shares;
    let takers: Vec<usize> =
        (0..shares.len()).filter(|&at| shares[at].weight > 0 && may_take(&shares[at])).collect();
    let mut counts: Vec<usize> = shares.iter().map(|share| share.slots.intersection(&pinned).len()).collect();
    let movable = pinned.intersection(movable);
    let mut spare: Vec<Vec<Slot>> =
        shares.iter().map(|share| share.slots.intersection(&movable).iter().collect()).collect();
    loop {
        let level = |at: usize, more: usize| (counts[at] + more) as f64 / f64::from(shares[at].weight);
        let givers = (0..shares.len()).filter(|&at| !spare[at].is_empty());
        let giver = givers.max_by(|&a, &b| level(a, 0).total_cmp(&level(b, 0)));
        let taker = takers.iter().copied().min_by(|&a, &b| level(a, 1).total_cmp(&level(b, 1)));
        let helps = |&(giver, taker): &(usize, usize)| level(taker, 1) < level(giver, 0);
        let Some((giver, taker)) = giver.zip(taker).filter(helps) else { return };
        spare[giver].pop().into_iter().for_each(|slot| give(shares, slot, taker));
        counts[giver] -= 1;
        counts[taker] += 1;
    }
}
