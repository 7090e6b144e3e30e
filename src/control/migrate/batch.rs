//! Which slots to hold and flip next. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use super::machine::steps::Batch;
use crate::control::copy::backlog::BUDGET;
use crate::hash::Slot;
use crate::topology::SlotSet;

/// As many of the `open` slots as fit a short hold or, once none does, the cheapest by itself.
///
/// `stalled`: the last hold flipped nothing, so this one must last until a slot is ready.
pub fn choose(open: &SlotSet, costs: &BTreeMap<Slot, Duration>, stalled: bool) -> Batch {
    let cost = |slot: &Slot| costs.get(slot).copied().unwrap_or_default();
    let mut left = BUDGET;
    let fits = |slot: &Slot| left.checked_sub(cost(slot)).map(|rest| left = rest).is_some();
    let slots: SlotSet = open.iter().filter(fits).collect();
    if stalled || slots.is_empty() {
        return Batch { slots: open.iter().min_by_key(cost).into_iter().collect(), until_ready: true };
    }
    Batch { slots, until_ready: false }
}

/// The lowest of `slots` that have at most `limit` changed keys together, and at least one slot.
pub fn lowest(slots: &SlotSet, dirty: &BTreeMap<Slot, usize>, limit: usize) -> SlotSet {
    let mut sum = 0;
    let fits = |(index, slot): &(usize, Slot)| {
        sum += dirty.get(slot).copied().unwrap_or(0);
        *index == 0 || sum <= limit
    };
    slots.iter().enumerate().take_while(fits).map(|(_, slot)| slot).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::copy::backlog::{Backlog, Key, Stream};

    fn slot(number: u16) -> Slot {
        Slot::try_from(number).unwrap()
    }

    fn key(number: usize) -> Key {
        Key { db: 0, name: number.to_string().into() }
    }

    fn next_batch(backlog: &Backlog, open: &[u16]) -> (Vec<usize>, bool) {
        let mut costs = BTreeMap::new();
        backlog.add_costs(&SlotSet::all(), &mut costs);
        let batch = choose(&open.iter().copied().map(slot).collect(), &costs, false);
        (batch.slots.iter().map(Slot::index).collect(), batch.until_ready)
    }

    #[test]
    fn a_large_key_that_changed_gets_a_hold_of_its_own() {
        let mut backlog = Backlog::default();
        backlog.copied_large(slot(1), key(0), Duration::from_secs(2), false);
        assert_eq!(next_batch(&backlog, &[0, 1, 2]), (vec![0, 1, 2], false));

        backlog.mark(slot(1), key(0));
        assert_eq!(next_batch(&backlog, &[0, 1, 2]), (vec![0, 2], false));
        assert_eq!(next_batch(&backlog, &[1]), (vec![1], true));
        let retries: Vec<usize> = (0..3).map(|_| backlog.retry(slot(1)).len()).collect();
        assert_eq!(retries, [1, 1, 0]);
    }

    #[test]
    fn a_long_stream_costs_its_bytes_once_it_has_changed_and_a_comparison_until_then() {
        let mut backlog = Backlog::default();
        (0..3).for_each(|number| {
            backlog.note_stream(slot(number as u16), key(number), Stream { size: 200_000, rebuild: None })
        });
        assert_eq!(next_batch(&backlog, &[0, 1, 2]), (vec![0, 1, 2], false));
        (0..2).for_each(|number| backlog.mark(slot(number as u16), key(number)));
        assert_eq!(next_batch(&backlog, &[0, 1, 2]), (vec![0, 2], false));

        let held = [slot(0), slot(2)].into_iter().collect();
        backlog.mark_streams(&held);
        assert_eq!(backlog.take(&held, 10), [key(0)]);
        assert_eq!(backlog.unready().collect::<Vec<_>>(), [slot(1), slot(2)]);
        assert_eq!(backlog.next_to_compare(&held, 10), [key(2)]);
        assert_eq!(backlog.unready().collect::<Vec<_>>(), [slot(1)]);
    }

    #[test]
    fn the_highest_slots_are_given_up_until_the_changed_keys_fit_but_never_the_last() {
        let mut backlog = Backlog::default();
        (0..4).for_each(|number| backlog.mark(slot(number as u16), key(number)));
        let (open, one) = ((0..6).map(slot).collect(), key(0).bytes());
        assert_eq!(backlog.excess(&open, 2 * one), (2..6).map(slot).collect());
        assert_eq!(backlog.excess(&open, 0), (1..6).map(slot).collect());
        backlog.forget(&(2..6).map(slot).collect());
        assert_eq!((backlog.dirty(), backlog.bytes()), (2, 2 * one));
    }

    #[test]
    fn many_streams_are_spread_over_holds_and_each_is_copied_in_its_own() {
        let mut backlog = Backlog::default();
        (0..300).for_each(|number| {
            backlog.note_stream(slot(number as u16 / 100), key(number), Stream { size: 600, rebuild: None })
        });
        assert_eq!(next_batch(&backlog, &[0, 1, 2]), (vec![0, 1], false));

        let held = [slot(0), slot(1)].into_iter().collect();
        backlog.mark_streams(&held);
        assert_eq!(backlog.take(&held, 150).len(), 150);
        assert_eq!(backlog.unready().collect::<Vec<_>>(), [slot(1)]);
        assert_eq!(backlog.dirty(), 50);
    }
}
