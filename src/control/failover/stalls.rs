//! Keeps a slow command from causing one failover after another.
//!
//! While it runs, its master cannot be told from a frozen one, and is replaced. The application may
//! then send it to the successor. So a successor may be silent for longer while its predecessor has
//! not answered. If that one comes back, its slow log tells whether commands had kept it busy, and
//! the shard's masters are then allowed twice that time.

use std::time::Duration;

use super::notes::Note;
use super::step::{Inquiry, Situation};
use super::update::Update;
use crate::control::health::{Contact, SLOW};
use crate::control::nodes::NodeDialer;
use crate::net::NodeError;
use crate::resp::{Protocol, Value};
use crate::store::failover::{Silenced, SlowCommand};

/// The least silence that a successor is allowed while its predecessor has not answered.
const UNEXPLAINED: Duration = Duration::from_secs(10);
/// A node that stays silent for longer was not running a command.
const LONGEST_STALL: Duration = Duration::from_secs(600);
/// The most that one silence counts for at first. A freeze or a partition can pass for a command, and
/// must not delay the failover of the next frozen master by twice its length.
const FIRST_ALLOWANCE: Duration = Duration::from_secs(15);
/// Long enough that a daily job causes no failover after its first.
const REMEMBERED: Duration = Duration::from_secs(25 * 3600);
/// The slow log charges a freeze to whichever command it interrupted. These are the likeliest, and
/// never take seconds by themselves.
const QUICK: [&str; 12] =
    ["GET", "SET", "INCR", "HGET", "HSET", "LPUSH", "RPUSH", "EXPIRE", "PING", "INFO", "PUBLISH", "REPLCONF"];

/// How long the master may be silent before it is replaced.
pub fn tolerance(situation: &Situation) -> Duration {
    let (replication, down_after) = (situation.snapshot.replication, situation.settings.down_after);
    let unexplained = replication.silenced.iter().filter(|(address, silenced)| {
        **address != situation.snapshot.shard.master && age(situation, silenced.since_ms) < LONGEST_STALL
    });
    let unexplained = UNEXPLAINED.max(2 * down_after).saturating_mul(unexplained.count() as u32);
    let known = replication.slow_command.filter(|slow| age(situation, slow.seen_ms) < REMEMBERED);
    down_after.max(unexplained).max(2 * Duration::from_millis(known.map_or(0, |slow| slow.took_ms)))
}

/// Notes in `update` that the master is being marked down, if that is because it does not answer.
pub fn note_silence(situation: &Situation, update: &mut Update) {
    let (shard, node) = (situation.snapshot.shard, situation.snapshot.master_node());
    if let Some(run_id) = shard.master_run_id.clone().filter(|_| situation.snapshot.master_is_silent()) {
        let since_ms = situation.unix_time.saturating_sub(node.silence).as_millis() as u64;
        update.replication.silenced.insert(shard.master.clone(), Silenced { run_id, since_ms });
    }
}

/// Forgets the former masters whose silence needs no explanation any more.
pub fn forget_ended(situation: &Situation, update: &mut Update) {
    let snapshot = &situation.snapshot;
    update.replication.silenced.retain(|address, silenced| {
        let node = snapshot.node(address);
        snapshot.shard.nodes().any(|listed| listed == address)
            && node.contact != Contact::Refused
            && node.current().is_none_or(|report| report.run_id == silenced.run_id)
            && age(situation, silenced.since_ms) < LONGEST_STALL
    });
}

impl Inquiry {
    pub fn due(situation: &Situation) -> Option<Inquiry> {
        let snapshot = &situation.snapshot;
        let (address, silenced) = snapshot.replication.silenced.iter().find(|(address, silenced)| {
            let node = snapshot.node(address);
            node.silence.is_zero() && node.current().is_some_and(|report| report.run_id == silenced.run_id)
        })?;
        Some(Inquiry { address: address.clone(), period: age(situation, silenced.since_ms) })
    }

    /// How long slow commands have run on the node within the period; `None` if it does not tell.
    pub async fn ask(&self, dialer: &NodeDialer) -> Option<Duration> {
        let asking = async {
            let (mut link, _) =
                dialer.connect_within(&self.address, "failover", Protocol::Resp2, SLOW).await?;
            let is_off =
                link.setting("slowlog-log-slower-than").await?.is_some_and(|limit| limit.starts_with('-'))
                    || link.setting("slowlog-max-len").await?.is_some_and(|length| length == "0");
            let time = link.call(&["TIME"]).await?;
            let log = link.call(&["SLOWLOG", "GET", "128"]).await?;
            Ok::<_, NodeError>(number(&time, 0).filter(|_| !is_off).map(|now| self.busy_time(&log, now)))
        };
        asking.await.ok().flatten()
    }

    /// An entry has an id, the second in which its command ended, its microseconds and its words.
    fn busy_time(&self, log: &Value, now: u64) -> Duration {
        let began = now.saturating_sub(self.period.as_secs() + 1);
        let counts = |entry: &&Value| {
            let name = entry.items().get(3).and_then(|words| words.items().first()?.as_str());
            number(entry, 1).is_some_and(|ended| ended >= began)
                && !name.is_some_and(|name| QUICK.iter().any(|quick| quick.eq_ignore_ascii_case(name)))
        };
        let micros = log.items().iter().filter(counts).filter_map(|entry| number(entry, 2));
        Duration::from_micros(micros.fold(0, u64::saturating_add))
    }

    /// Stores what the node said. One that does not tell may have been busy all the time.
    pub fn conclude(&self, situation: &Situation, busy: Option<Duration>) -> Update {
        let mut update = Update::of(&situation.snapshot);
        update.replication.silenced.remove(&self.address);
        let took = busy.unwrap_or(self.period).min(self.period);
        if took < situation.settings.down_after / 2 {
            return update;
        }
        let known = update.replication.slow_command.filter(|slow| age(situation, slow.seen_ms) < REMEMBERED);
        let known = Duration::from_millis(known.map_or(0, |slow| slow.took_ms));
        let took_ms = allowance(took, known, situation.settings.down_after).as_millis() as u64;
        update.replication.slow_command =
            Some(SlowCommand { took_ms, seen_ms: situation.unix_time.as_millis() as u64 });
        let (address, allowed) = (&self.address, Duration::from_millis(2 * took_ms));
        let cause = match busy {
            Some(_) => format!("slow commands kept it busy for {took:.1?}, and its SLOWLOG GET names them"),
            None => "it has no slow log to show whether a command kept it busy".to_owned(),
        };
        let message = format!(
            "{address} was not down: {cause}. For a day, a silent master of this shard is replaced only after {allowed:.1?}"
        );
        update.noting(Note::warning("failover", message))
    }
}

/// How long commands are taken to run from now on. It at most doubles with each failover, so those
/// that a still slower command causes come to an end.
fn allowance(took: Duration, known: Duration, down_after: Duration) -> Duration {
    took.clamp(known, FIRST_ALLOWANCE.max(down_after).max(2 * known))
}

fn number(array: &Value, index: usize) -> Option<u64> {
    array.items().get(index)?.as_integer()?.try_into().ok()
}

fn age(situation: &Situation, unix_ms: u64) -> Duration {
    situation.unix_time.saturating_sub(Duration::from_millis(unix_ms))
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(log: &Value) {
    Inquiry { address: crate::topology::Address { host: String::new(), port: 1 }, period: UNEXPLAINED }
        .busy_time(log, 100);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_long_silence_earns_a_bounded_allowance_and_a_repeated_one_all_that_it_needs() {
        let allowance = |took, known| {
            allowance(Duration::from_secs(took), Duration::from_secs(known), Duration::from_secs(2)).as_secs()
        };
        assert_eq!([allowance(4, 0), allowance(4, 9), allowance(590, 0)], [4, 9, 15]);
        assert_eq!([allowance(50, 15), allowance(50, 30)], [30, 50]);
    }

    #[test]
    fn only_commands_that_can_be_slow_and_ended_within_the_period_count() {
        let entry = |ended, seconds: i64, name: &'static str| {
            let words = Value::Array(vec![Value::String(name.into())]);
            Value::Array(vec![
                Value::Integer(0),
                Value::Integer(ended),
                Value::Integer(seconds * 1_000_000),
                words,
            ])
        };
        let log = Value::Array(vec![
            entry(999, 1, "KEYS"),
            entry(998, 2, "sort"),
            entry(997, 4, "set"),
            entry(900, 8, "KEYS"),
        ]);
        let inquiry = Inquiry { address: "127.0.0.1:1".parse().unwrap(), period: Duration::from_secs(10) };
        assert_eq!(inquiry.busy_time(&log, 1000), Duration::from_secs(3));
    }
}
