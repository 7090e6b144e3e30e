//! A set of slots, stored and shown as inclusive ranges.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::hash::Slot;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(Slot, Slot)>", into = "Vec<(Slot, Slot)>")]
pub struct SlotSet(Box<[u64; Slot::COUNT / 64]>);

impl SlotSet {
    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] >> (slot.index() % 64) & 1 == 1
    }

    pub fn insert(&mut self, slot: Slot) {
        self.0[slot.index() / 64] |= 1 << (slot.index() % 64);
    }

    pub fn remove(&mut self, slot: Slot) {
        self.0[slot.index() / 64] &= !(1 << (slot.index() % 64));
    }

    pub fn all() -> SlotSet {
        SlotSet(Box::new([u64::MAX; Slot::COUNT / 64]))
    }

    pub fn insert_all(&mut self, slots: &SlotSet) {
        self.0.iter_mut().zip(slots.0.iter()).for_each(|(own, other)| *own |= other);
    }

    pub fn remove_all(&mut self, slots: &SlotSet) {
        self.0.iter_mut().zip(slots.0.iter()).for_each(|(own, other)| *own &= !other);
    }

    pub fn intersection(&self, other: &SlotSet) -> SlotSet {
        SlotSet(Box::new(std::array::from_fn(|index| self.0[index] & other.0[index])))
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Slot> + Clone {
        // Every change of topology walks each shard's set, most of which is empty.
        let words = self.0.iter().enumerate().filter(|(_, word)| **word != 0);
        words.flat_map(|(at, _)| Slot::within(at * 64..(at + 1) * 64)).filter(|&slot| self.contains(slot))
    }

    /// Reads `5000` or `0-99`.
    pub fn parse_range(text: &str) -> Result<(Slot, Slot), String> {
        let slot = |text: &str| {
            let number: u16 = text
                .trim()
                .parse()
                .map_err(|_| "expected a slot from 0 to 16383, or a range such as 0-99")?;
            Slot::try_from(number)
        };
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let range = (slot(first)?, slot(last)?);
        if range.0 <= range.1 { Ok(range) } else { Err("the range ends before it starts".to_owned()) }
    }

    /// The first and last slot of each run, in order.
    pub fn ranges(&self) -> Vec<(Slot, Slot)> {
        let mut ranges: Vec<(Slot, Slot)> = Vec::new();
        for slot in self.iter() {
            match ranges.last_mut() {
                Some((_, last)) if last.index() + 1 == slot.index() => *last = slot,
                _ => ranges.push((slot, slot)),
            }
        }
        ranges
    }
}

impl Default for SlotSet {
    fn default() -> Self {
        SlotSet(Box::new([0; Slot::COUNT / 64]))
    }
}

impl Extend<Slot> for SlotSet {
    fn extend<I: IntoIterator<Item = Slot>>(&mut self, slots: I) {
        slots.into_iter().for_each(|slot| self.insert(slot));
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = SlotSet::default();
        set.extend(slots);
        set
    }
}

impl TryFrom<Vec<(Slot, Slot)>> for SlotSet {
    type Error = String;

    fn try_from(ranges: Vec<(Slot, Slot)>) -> Result<Self, String> {
        let mut set = SlotSet::default();
        for (first, last) in ranges {
            if first > last {
                return Err(format!("the slot range {first}-{last} ends before it starts"));
            }
            set.extend(Slot::all().take(last.index() + 1).skip(first.index()));
        }
        Ok(set)
    }
}

impl From<SlotSet> for Vec<(Slot, Slot)> {
    fn from(set: SlotSet) -> Self {
        set.ranges()
    }
}

/// As in `0-99,5000`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let text = |(first, last)| if first == last { format!("{first}") } else { format!("{first}-{last}") };
        f.write_str(&Vec::from_iter(self.ranges().into_iter().map(text)).join(","))
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.ranges().iter().map(|(a, b)| a.index()..=b.index())).finish()
    }
}
