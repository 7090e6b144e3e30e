//! twemproxy's `ketama` and `modula` distributions.
//!
//! Both cut a range of numbers into arcs: ketama the hashes themselves, modula their remainders.
//! A table over a number's top bits finds its arc, nearly always without a second comparison.

use super::{Algorithm, Share};
use crate::hash::md5_words;

/// twemproxy cuts the text that it hashes for a point at this length.
const MAX_LABEL: usize = 272;

/// With this many, the branch that steps to the next arc is rare enough to be predicted.
const BUCKETS_PER_ARC: usize = 16;
/// Keeps the table within 256 KiB on the largest rings.
const MAX_BUCKETS: usize = 1 << 16;

/// Maps a key's hash to a share.
#[derive(Debug)]
pub(super) struct Ring {
    /// The total weight under modula.
    modulus: Option<u32>,
    /// In order. The last one ends at `u32::MAX`.
    arcs: Vec<Arc>,
    /// For each value of `number >> shift`, the first arc that can hold the number.
    buckets: Vec<u32>,
    shift: u32,
}

#[derive(Clone, Copy, Debug)]
struct Arc {
    /// Inclusive.
    end: u32,
    share: u32,
}

impl Ring {
    pub(super) fn new(algorithm: Algorithm, shares: &[Share]) -> Ring {
        let mut servers: Vec<(u32, &Share)> =
            (0..).zip(shares).filter(|(_, share)| share.weight > 0).collect();
        servers.sort_by_key(|&(_, share)| (share.ring_name.len(), &share.ring_name));
        let total = servers.iter().fold(0, |total: u32, (_, share)| total.saturating_add(share.weight));
        let (modulus, mut arcs) = match algorithm {
            Algorithm::Modulo => (Some(total.max(1)), modula(&servers)),
            _ => (None, ketama(&servers, total)),
        };
        // Past the last point, the ring wraps around to the first.
        arcs.push(Arc { end: u32::MAX, share: arcs.first().map_or(0, |arc| arc.share) });

        let largest = modulus.map_or(u32::MAX, |modulus| modulus - 1);
        let bucket_bits = (arcs.len() * BUCKETS_PER_ARC).next_power_of_two().min(MAX_BUCKETS).ilog2();
        let shift = (u32::BITS - largest.leading_zeros()).saturating_sub(bucket_bits);
        let first_arc = |bucket: u32| arcs.partition_point(|arc| arc.end < bucket << shift) as u32;
        let buckets = (0..=largest >> shift).map(first_arc).collect();
        Ring { modulus, arcs, buckets, shift }
    }

    /// The position in `shares` of the one that owns `hash`.
    #[inline]
    pub(super) fn share_of(&self, hash: u32) -> usize {
        let number = self.modulus.map_or(hash, |modulus| hash % modulus);
        let mut arc = self.buckets[(number >> self.shift) as usize] as usize;
        while self.arcs[arc].end < number {
            arc += 1;
        }
        self.arcs[arc].share as usize
    }
}

fn modula(servers: &[(u32, &Share)]) -> Vec<Arc> {
    let arcs = servers.iter().scan(0, |sum: &mut u32, &(position, share)| {
        *sum = sum.saturating_add(share.weight);
        Some(Arc { end: *sum - 1, share: position })
    });
    arcs.collect()
}

fn ketama(servers: &[(u32, &Share)], total_weight: u32) -> Vec<Arc> {
    let mut arcs = Vec::new();
    for &(position, share) in servers {
        for index in 0..digests(share.weight, total_weight, servers.len()) {
            let mut label = format!("{}-{index}", share.ring_name).into_bytes();
            label.truncate(MAX_LABEL);
            arcs.extend(md5_words(&label).map(|end| Arc { end, share: position }));
        }
    }
    // Stable, as glibc's qsort is: of two equal points, the earlier server's wins.
    arcs.sort_by_key(|arc| arc.end);
    arcs
}

/// How many MD5s give a server its points. The rounding of each step is part of the placement:
/// it leaves each of 25 equal servers with 39, not 40.
fn digests(weight: u32, total_weight: u32, servers: usize) -> u32 {
    (weight as f32 / total_weight as f32 * 160.0 / 4.0 * servers as f32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::{ShardId, SlotSet};

    fn shares(servers: &[(&str, u32)]) -> Vec<Share> {
        let share = |(id, &(name, weight)): (u32, &(&str, u32))| Share {
            shard: ShardId(id),
            weight,
            ring_name: name.to_owned(),
            slots: SlotSet::default(),
        };
        (0..).zip(servers).map(share).collect()
    }

    #[test]
    fn the_table_finds_what_a_search_would() {
        let names: Vec<String> = (0..40).map(|number| format!("cache{number}")).collect();
        for count in [1, 3, 40] {
            let servers: Vec<_> = names.iter().map(String::as_str).zip(1..=count).collect();
            let ring = Ring::new(Algorithm::Ketama, &shares(&servers));
            let edges = ring.arcs.iter().flat_map(|arc| [arc.end - 1, arc.end, arc.end.wrapping_add(1)]);
            for hash in edges.chain((0..=u32::MAX).step_by(1 << 16)) {
                let arc = ring.arcs[ring.arcs.partition_point(|arc| arc.end < hash)];
                assert_eq!(ring.share_of(hash), arc.share as usize);
            }
        }
    }

    #[test]
    fn modula_repeats_servers_by_weight_with_short_names_first() {
        let ring = Ring::new(Algorithm::Modulo, &shares(&[("aa", 1), ("none", 0), ("c", 2), ("b", 1)]));
        assert_eq!([0, 1, 2, 3, 4].map(|hash| ring.share_of(hash)), [3, 2, 2, 0, 3]);
    }

    #[test]
    fn no_weights_make_a_look_up_fail() {
        for algorithm in [Algorithm::Ketama, Algorithm::Modulo] {
            for weight in [0, u32::MAX] {
                let ring = Ring::new(algorithm, &shares(&[("a", weight), ("b", weight)]));
                assert!([0, 1 << 31, u32::MAX].iter().all(|&hash| ring.share_of(hash) < 2));
            }
        }
    }

    #[test]
    fn points_are_counted_in_single_precision() {
        assert_eq!((digests(1, 3, 3), digests(1, 25, 25)), (40, 39));
    }
}
