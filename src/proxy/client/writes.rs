//! Where a client has written, so that `WAIT` asks those shards and vouches for no more than it knows.

/// Each set of shards is a bit mask, by position modulo 64.
#[derive(Default)]
pub struct Writes {
    /// Written to since the last `WAIT` that succeeded.
    recent: u64,
    /// Written to before that.
    earlier: u64,
    /// How many replicas are known to have the earlier writes.
    replicas: u16,
    /// A cap on the answer of the `WAIT` under way, if that does not ask the shards of the earlier writes.
    limit: Option<u16>,
    loss: Loss,
}

/// Whether a recent write may have been lost in a failover, and whether the client knows.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Loss {
    #[default]
    None,
    Unreported,
    /// A `WAIT` has answered 0. So does each other, until the client writes again.
    Reported,
}

fn bit(shard: usize) -> u64 {
    1 << (shard % 64)
}

impl Writes {
    #[inline(always)]
    pub fn note(&mut self, shard: usize) {
        self.recent |= bit(shard);
    }

    pub fn is_empty(&self) -> bool {
        self.recent | self.earlier == 0
    }

    /// The shard has another master, which lacks the last writes unless the change `was_lossless`.
    pub fn note_new_master(&mut self, shard: usize, was_lossless: bool) {
        if self.earlier & bit(shard) != 0 {
            self.replicas = 0;
        }
        if self.recent & bit(shard) != 0 && !was_lossless {
            self.loss = Loss::Unreported;
        }
    }

    /// Keys have moved, so the writes may be on any shard.
    pub fn note_move(&mut self) {
        let spread = |shards| if shards == 0 { 0 } else { u64::MAX };
        (self.recent, self.earlier, self.replicas) = (spread(self.recent), spread(self.earlier), 0);
    }

    /// Which shards to ask. `wanted` is the number of replicas of a `WAIT`, and `None` for `WAITAOF`.
    pub fn begin_wait(&mut self, wanted: Option<i64>) -> impl Fn(usize) -> bool + use<> {
        let is_known = wanted.is_some_and(|wanted| (1..=self.replicas.into()).contains(&wanted));
        let shards = match self.recent {
            _ if self.is_empty() => u64::MAX,
            1.. if is_known => self.recent,
            _ => self.recent | self.earlier,
        };
        self.limit = (self.earlier & !shards != 0).then_some(self.replicas);
        move |shard| shards & bit(shard) != 0
    }

    /// The counts to answer with, given the least of those that the shards gave.
    pub fn end_wait(&mut self, wanted: Option<i64>, counts: [i64; 2]) -> [i64; 2] {
        // The new master's replicas may well have all that it has, and yet lack the client's writes.
        if self.loss == Loss::Unreported || (self.loss == Loss::Reported && self.recent == 0) {
            self.loss = Loss::Reported;
            self.note_replicated(0);
            return [0, 0];
        }
        self.loss = Loss::None;
        let counts = counts.map(|count| self.limit.map_or(count, |limit| count.min(limit.into())));
        if wanted.is_some_and(|wanted| (1..=counts[1]).contains(&wanted)) {
            self.note_replicated(counts[1].try_into().unwrap_or(u16::MAX));
        }
        counts
    }

    fn note_replicated(&mut self, replicas: u16) {
        (self.earlier, self.recent, self.replicas) = (self.earlier | self.recent, 0, replicas);
    }

    /// How many replicas are known to have all the writes, without asking a shard.
    pub fn known_replicas(&self) -> i64 {
        if self.recent == 0 { self.replicas.into() } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The shards that are asked, of three, and the answer if each of them counts `count`.
    fn wait(writes: &mut Writes, wanted: i64, count: i64) -> (Vec<usize>, i64) {
        let is_asked = writes.begin_wait(Some(wanted));
        ((0..3).filter(|&shard| is_asked(shard)).collect(), writes.end_wait(Some(wanted), [count; 2])[1])
    }

    #[test]
    fn a_shard_is_left_out_only_while_enough_of_its_replicas_are_known_to_have_the_writes() {
        let mut writes = Writes::default();
        writes.note(0);
        assert_eq!(wait(&mut writes, 1, 1), (vec![0], 1));
        writes.note(1);
        assert_eq!(wait(&mut writes, 1, 2), (vec![1], 1));
        writes.note(1);
        assert_eq!(wait(&mut writes, 2, 2), (vec![0, 1], 2));
        writes.note_move();
        writes.note(1);
        assert_eq!(wait(&mut writes, 1, 1), (vec![0, 1, 2], 1));
    }

    #[test]
    fn asking_again_does_not_vouch_for_writes_that_a_failover_may_have_lost() {
        let mut writes = Writes::default();
        writes.note(0);
        writes.note_new_master(0, false);
        assert_eq!([(); 2].map(|()| wait(&mut writes, 1, 1).1), [0, 0]);
        writes.note(0);
        assert_eq!(wait(&mut writes, 1, 1).1, 1);
    }
}
