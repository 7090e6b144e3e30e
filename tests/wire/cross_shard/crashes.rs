//! Kills the proxy at each write that a request sends to each shard, and compares with a plain server.
//! A relay holds that write back, while the other shards get theirs.

use std::time::Duration;

use super::{is_tidy, wait_until_tidy};
use crate::support::*;

/// One is in every message that writes for a request across shards, or reads its journal.
const MARKS: &[&str] = &["__keyway__:journal", "__keyway__:scratch"];
const KEYS: [&str; 6] = ["a:3", "b:3", "c:3", "a:7", "b:7", "c:7"];
const SETUP: &str =
    "RPUSH a:3 1 2 3 | SET b:3 10 PXAT 4000000000123 | SET c:3 20 | SADD a:7 1 2 | SADD c:7 2 3";
const IN_ROUNDS: &str = "MULTI | INCR b:3 | LMOVE a:3 b:7 LEFT LEFT | RENAME b:3 c:3 | SUNIONSTORE b:3 a:7 c:7 \
    | INCR c:3 | RPUSH a:3 4 | EXEC";

/// The messages of that transaction to the second shard: the intent, and the step.
const AFTER_FIRST_STEP: usize = 2;

/// Each key's value and deadline.
type Data = Vec<Reply>;

struct Stage {
    site: Deployment,
    relays: Vec<Relay>,
    request: Vec<&'static str>,
    before: Data,
    after: Data,
}

impl Stage {
    fn new(request: &'static str) -> Stage {
        let (request, plain) = (Vec::from_iter(request.split(" | ")), Node::start());
        let [before, after] = [&Vec::from_iter(SETUP.split(" | ")), &request].map(|requests| {
            assert!(!plain.client().pipeline(requests.iter().copied()).iter().any(Reply::is_error));
            read(&mut plain.client())
        });
        let shards = Shard::start_many(3, 0, &Node::builder());
        let relays = Vec::from_iter(shards.iter().map(|shard| Relay::to(&shard.master.address())));
        let builder = (shards.iter().zip(&relays)).fold(Keyway::builder(), |builder, (shard, relay)| {
            builder.shard_at(&shard.name, &relay.address(), &[])
        });
        let keyway = builder.config("workers = 1\nfailover.down_after = '1m'").start();
        Stage { site: Deployment { keyway, shards }, relays, request, before, after }
    }

    /// Kills the proxy once `passed` messages have reached the shard and the next is on its way.
    /// Says whether the client had its reply; `None` if the request has no more messages.
    fn crash(&self, shard: usize, passed: usize) -> Option<bool> {
        self.site.masters().for_each(|node| drop(node.call("FLUSHALL")));
        let (mut client, relay) = (self.site.client(), &self.relays[shard]);
        client.pipeline(SETUP.split(" | "));
        let (last, queued) = self.request.split_last().unwrap();
        client.pipeline(queued.iter().copied());
        relay.stall_after(MARKS, passed);
        client.send(*last);
        let mut has_reply = || !client.is_silent_for(Duration::from_millis(1));
        wait_until("it stalls or ends", || relay.caught() > 0 || (has_reply() && is_tidy(&self.site)));
        relay.stall_after(MARKS, usize::MAX);
        let has_reply = has_reply();
        (relay.caught() > 0).then(|| self.site.keyway.kill()).map(|()| has_reply)
    }

    /// What the relays hold back is lost.
    fn restart(&self) {
        self.relays.iter().for_each(Relay::cut);
        self.site.keyway.restart();
    }

    /// What a client sees right after a restart, which must be what stays.
    fn outcome(&self) -> Data {
        let seen = read(&mut self.site.client());
        self.relays.iter().for_each(Relay::heal);
        wait_until_tidy(&self.site);
        assert_eq!(read(&mut self.site.client()), seen);
        seen
    }
}

fn read(client: &mut Client) -> Data {
    client.pipeline(KEYS.iter().flat_map(|key| [["DUMP", key], ["PEXPIRETIME", key]]))
}

#[track_caller]
fn assert_whole_after_any_crash(request: &'static str) {
    let (stage, mut undone, mut finished) = (Stage::new(request), 0, 0);
    for shard in 0..stage.relays.len() {
        for (passed, had_reply) in (0..).map_while(|passed| Some((passed, stage.crash(shard, passed)?))) {
            stage.restart();
            let seen = stage.outcome();
            let is_undone = seen == stage.before && !had_reply;
            assert!(is_undone || seen == stage.after, "after {passed} messages to shard {shard}: {seen:?}");
            undone += usize::from(is_undone);
            finished += usize::from(!is_undone && !had_reply);
        }
        assert_eq!(read(&mut stage.site.client()), stage.after);
    }
    println!("{undone} crashes left nothing, and {finished} were finished");
    assert!(undone > 0 && finished > 0, "{undone} undone and {finished} finished");
}

#[test]
fn a_transaction_is_whole_after_a_crash_at_any_step() {
    assert_whole_after_any_crash("MULTI | RPUSH a:3 4 | INCR b:3 | GET c:3 | EXEC");
}

#[test]
fn a_renamed_key_has_one_name_after_a_crash_at_any_step() {
    assert_whole_after_any_crash("RENAME b:3 c:3");
}

#[test]
fn a_transaction_of_many_rounds_is_whole_after_a_crash_at_any_step() {
    assert_whole_after_any_crash(IN_ROUNDS);
}

#[test]
fn a_script_with_undeclared_keys_is_whole_after_a_crash_at_any_step() {
    assert_whole_after_any_crash(
        "EVAL \"local n = redis.call('INCRBY', 'b:3', redis.call('LPOP', KEYS[1])) redis.call('RENAME', 'a:7', 'b:7') \
         redis.call('SET', 'c:' .. n - 8, n .. redis.call('GET', 'c:3')) return redis.call('RPUSH', KEYS[1], n)\" 1 a:3",
    );
}

#[test]
fn a_flush_does_not_take_its_own_journal_with_it() {
    assert_whole_after_any_crash("MULTI | SET a:3 old | FLUSHALL | INCR b:3 | INCR c:3 | EXEC");
}

#[test]
fn a_dead_proxys_step_that_arrives_after_the_recovery_is_not_applied() {
    let stage = Stage::new(IN_ROUNDS);
    assert_eq!(stage.crash(1, AFTER_FIRST_STEP), Some(false));
    stage.site.keyway.restart();
    assert_eq!(stage.outcome(), stage.after);
}

#[test]
fn a_recovery_may_crash_again_and_again() {
    let stage = Stage::new(IN_ROUNDS);
    assert_eq!(stage.crash(1, AFTER_FIRST_STEP), Some(false));
    let caught = || stage.relays.iter().map(Relay::caught).sum::<usize>();
    let mut crashes = 0;
    while !is_tidy(&stage.site) {
        // A start reads each journal twice. Staging is done anew, so later lives must get further.
        stage.relays.iter().for_each(|relay| relay.stall_after(MARKS, 3 + crashes / 2));
        let before = caught();
        stage.restart();
        wait_until("it stalls or ends", || caught() > before || is_tidy(&stage.site));
        stage.site.keyway.kill();
        crashes += 1;
    }
    stage.relays.iter().for_each(|relay| relay.stall_after(MARKS, usize::MAX));
    stage.restart();
    assert_eq!(stage.outcome(), stage.after);
    assert!(crashes > 2, "{crashes}");
}
