//! Asks a shard's *witnesses*, the replicas that keyway would promote, how far they have replicated, to
//! [confirm](super::confirm) writes.
//!
//! Any one is enough, and each question costs two system calls. So as a rule only the witness that
//! confirmed last is asked, and the others join in when it is slow or behind.
//!
//! The question is `INFO replication`, since a replica's `ROLE` does not say whose history its offset is in.

use std::time::Duration;

use super::Backend;
use super::link::{Expect, LinkKind};
use crate::proxy::handle::LinkHandle;
use crate::proxy::time::Timestamp;
use crate::resp::integer;

/// Once a write has waited this long, all witnesses are asked.
const HEDGE: Duration = Duration::from_millis(5);
/// This often all witnesses are asked, so that the fastest becomes the preferred one.
const RACE: Duration = Duration::from_millis(100);
/// A replica does not announce that it has reached an offset, so it is polled: this many times in a row, and
/// then with pauses.
const EAGER_TRIES: u32 = 3;
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// What a worker knows of one witness.
#[derive(Clone, Copy, Default)]
pub(super) struct Witness {
    /// Answers in a row that confirmed nothing.
    misses: u32,
    paused_until: Timestamp,
}

/// Which of a shard's witnesses is polled next, and when.
#[derive(Default)]
pub(super) struct WitnessPoll {
    /// The position among the shard's nodes of the witness that confirmed last.
    preferred: usize,
    next_race: Timestamp,
    /// When the next poll is due, even if no socket becomes ready.
    alarm: Option<Timestamp>,
}

impl Backend {
    /// `latest`, or the earlier time at which [`Backend::wake_witness_polls`] has work.
    #[inline]
    pub fn next_alarm(&self, latest: Timestamp) -> Timestamp {
        if !self.is_replicated() {
            return latest;
        }
        self.shards
            .iter()
            .filter_map(|shard| shard.unconfirmed.witness_poll.alarm)
            .fold(latest, Timestamp::min)
    }

    #[inline(never)]
    pub(super) fn wake_witness_polls(&mut self) {
        for shard in 0..self.shards.len() {
            if self.shards[shard].unconfirmed.witness_poll.alarm.is_some_and(|alarm| alarm <= self.now) {
                self.shard_due(shard);
            }
        }
    }

    /// Also keeps the links to the witnesses open, so that none is dialled while a write waits.
    pub(super) fn ask_witnesses(&mut self, shard: usize) {
        let (now, state) = (self.now, &mut self.shards[shard].unconfirmed);
        state.witness_poll.alarm = None;
        let Some(since) = state.waiting_since() else {
            if self.is_replicated() {
                (0..self.nodes(shard)).for_each(|node| _ = self.witness(shard, node));
            }
            return;
        };
        let WitnessPoll { preferred, next_race, .. } = state.witness_poll;
        let asks_all = now >= next_race.min(since + HEDGE)
            || self.witness(shard, preferred).is_none_or(|(witness, _)| witness.misses >= EAGER_TRIES);
        let mut alarm = (!asks_all).then_some(since + HEDGE);
        for node in (0..self.nodes(shard)).filter(|&node| asks_all || node == preferred) {
            let Some((Witness { paused_until, .. }, link)) = self.witness(shard, node) else { continue };
            if now < paused_until {
                alarm = Some(alarm.map_or(paused_until, |alarm| alarm.min(paused_until)));
            } else if self.links[link].entries.is_empty() {
                self.link_due(link).ask(Expect::Progress, &["INFO", "replication"]);
            }
        }
        let next_race = if asks_all { now + RACE } else { next_race };
        self.shards[shard].unconfirmed.witness_poll = WitnessPoll { preferred, next_race, alarm };
    }

    /// The node and its link, if it is a witness and that link has checked its identity.
    fn witness(&mut self, shard: usize, node: usize) -> Option<(Witness, LinkHandle)> {
        let witness = self.shards[shard].nodes.get(node)?.witness?;
        Some((witness, self.ready_link(shard, node, LinkKind::Confirmations)?))
    }

    pub(super) fn take_progress(&mut self, handle: LinkHandle, reply: &[u8]) {
        let (shard, node, now) = (self.links[handle].shard, self.links[handle].node, self.now);
        // A view may have come since the question, and only its witnesses count.
        let Some(Witness { misses, .. }) = self.shards[shard].nodes[node].witness else { return };
        let reached = replica_offset(reply, &self.view.shards[shard].replid);
        let has_confirmed = reached.is_some_and(|reached| self.confirm_up_to(shard, reached));
        let state = self.shard_due(shard);
        if has_confirmed {
            state.unconfirmed.witness_poll.preferred = node;
            state.nodes[node].witness = Some(Witness::default());
        } else if let Some(since) = state.unconfirmed.waiting_since() {
            let misses = misses.saturating_add(1);
            let pause = ((now - since) / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            let paused_until = if misses < EAGER_TRIES { now } else { now + pause };
            state.nodes[node].witness = Some(Witness { misses, paused_until });
        }
    }
}

/// How much of the history `replid` a replica has applied, by its `INFO replication`.
fn replica_offset(info: &[u8], replid: &str) -> Option<i64> {
    let follows = replication_field(info, b"\nmaster_link_status:")? == b"up"
        && replication_field(info, b"\nmaster_replid:")? == replid.as_bytes();
    integer(replication_field(info, b"\nslave_repl_offset:").filter(|_| follows)?)
}

/// The rest of the line that starts with `label`. Unlike [`crate::resp::Info`], it allocates nothing.
pub(super) fn replication_field<'a>(info: &'a [u8], label: &[u8]) -> Option<&'a [u8]> {
    let value = &info[memchr::memmem::find(info, label)? + label.len()..];
    Some(&value[..memchr::memchr(b'\r', value)?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_replica_that_follows_the_masters_history_gives_an_offset() {
        let info = |link: &str, replid: &str| {
            format!(
                "$0\r\n# Replication\r\nrole:slave\r\nmaster_link_status:{link}\r\n\
                 slave_read_repl_offset:99\r\nslave_repl_offset:42\r\n\
                 master_replid:{replid}\r\nmaster_replid2:ours\r\n\r\n"
            )
        };
        assert_eq!(replica_offset(info("up", "ours").as_bytes(), "ours"), Some(42));
        assert_eq!(replica_offset(info("up", "other").as_bytes(), "ours"), None);
        assert_eq!(replica_offset(info("up", "ours").as_bytes(), ""), None);
        assert_eq!(replica_offset(info("down", "ours").as_bytes(), "ours"), None);
        assert_eq!(replica_offset(b"-LOADING Redis is loading\r\n", "ours"), None);
    }
}
