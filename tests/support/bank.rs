//! Clients whose writes span shards, and the rules that hold at every single moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::client::Client;
use super::reply::Reply;
use super::request::cmd;
use super::wait::wait_until;

/// Enough for some on each of a few shards.
const ACCOUNTS: usize = 8;

pub struct Bank {
    stop: Arc<AtomicBool>,
    rounds: Arc<AtomicUsize>,
    threads: Vec<JoinHandle<()>>,
}

impl Bank {
    /// Starts clients on each of `addresses`. Any error reply fails the test.
    pub fn open(addresses: &[String]) -> Bank {
        let mut bank = Bank { stop: Arc::default(), rounds: Arc::default(), threads: Vec::new() };
        // No purse is ever missing, so a restore replaces each.
        let purses = keys("purse").map(|key| format!("SADD {key} lining"));
        Client::connect(&addresses[0]).pipeline(purses.chain(["SADD purse:0 coin".to_owned()]));
        bank.employ(&addresses[0], stamp);
        bank.employ(&addresses[addresses.len() - 1], count_in_turn);
        addresses.iter().for_each(|address| bank.employ(address, transfer));
        bank.wait_for_more();
        bank
    }

    fn employ(&mut self, address: &str, round: fn(&mut Client, usize)) {
        let (stop, rounds, mut client) = (self.stop.clone(), self.rounds.clone(), Client::connect(address));
        round(&mut client, 0);
        self.threads.push(thread::spawn(move || {
            for number in (1..).take_while(|_| !stop.load(Relaxed)) {
                round(&mut client, number);
                rounds.fetch_add(1, Relaxed);
                thread::sleep(Duration::from_micros(200));
            }
        }));
    }

    pub fn wait_for_more(&self) {
        let goal = self.rounds.load(Relaxed) + 10;
        wait_until("the bank's clients go on", || self.rounds.load(Relaxed) >= goal);
    }

    /// Fails unless what `reader` sees was the state at some moment.
    #[track_caller]
    pub fn assert_balanced(reader: &mut Client) {
        let mut read = |prefix| reader.pipeline(keys(prefix).map(|key| cmd!["GET", key]));
        let numbers = |replies: Vec<Reply>| {
            Vec::from_iter(replies.iter().map(|reply| reply.text().parse::<i64>().unwrap()))
        };
        let (stamps, turns) = (numbers(read("stamp")), numbers(read("turn")));
        assert!(stamps.iter().all(|&stamp| stamp == stamps[0]), "an MSET is there by half: {stamps:?}");
        let is_in_order = turns.is_sorted_by(|a, b| a >= b) && turns[0] - turns[ACCOUNTS - 1] <= 1;
        assert!(is_in_order, "a write is there without an earlier one: {turns:?}");
        let balances = numbers(read("balance"));
        assert_eq!(
            balances.iter().sum::<i64>(),
            0,
            "a transaction or a script is there by half: {balances:?}"
        );
        let coins = reader.pipeline(keys("purse").map(|key| cmd!["SISMEMBER", key, "coin"]));
        assert_eq!(coins.iter().map(Reply::int).sum::<i64>(), 1, "an SMOVE is there by half: {coins:?}");
    }
}

impl Drop for Bank {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        let failures = self.threads.drain(..).filter_map(|thread| thread.join().err()).count();
        assert!(failures == 0 || thread::panicking(), "a client of the bank had an error");
    }
}

fn keys(prefix: &str) -> impl Iterator<Item = String> {
    (0..ACCOUNTS).map(move |number| format!("{prefix}:{number}"))
}

fn stamp(client: &mut Client, round: usize) {
    let pairs = keys("stamp").flat_map(|key| [key, round.to_string()]);
    client.ok(Vec::from_iter(["MSET".to_owned()].into_iter().chain(pairs)));
}

fn count_in_turn(client: &mut Client, _: usize) {
    keys("turn").for_each(|key| drop(client.ok(cmd!["INCR", key])));
}

/// Moves money by a transaction and by a script, then passes the coin on if it is where this looks.
fn transfer(client: &mut Client, round: usize) {
    const PAY_ALL: &str =
        "for n = 1, ARGV[1] do redis.call('DECR', KEYS[1]) redis.call('INCR', 'balance:' .. n) end";
    let steps =
        keys("balance").zip(["INCR", "DECR"].iter().cycle()).map(|(key, verb)| format!("{verb} {key}"));
    let replies = client.pipeline(["MULTI".to_owned()].into_iter().chain(steps).chain(["EXEC".to_owned()]));
    assert_eq!(replies[ACCOUNTS + 1].items().len(), ACCOUNTS, "{replies:?}");
    client.ok(cmd!["EVAL", PAY_ALL, 1, "balance:0", ACCOUNTS - 1]);
    client.ok(format!("SMOVE purse:{} purse:{} coin", round % ACCOUNTS, (round + 1) % ACCOUNTS));
}
