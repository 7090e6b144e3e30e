//! What requests across shards cost. `redis-benchmark` cannot send a transaction, so the load is made here.

use std::thread;
use std::time::{Duration, Instant};

use crate::contestant::{keyway, pinned_node};
use crate::jobs::{self, Queue};
use crate::machine::{as_load, on_proxy_core};
use crate::settings::Settings;
use crate::support::{Client, Etcd, Keyway, Request, Shard, cmd};
use crate::table::{self, median, millis, row, verdict};

const SHARDS: [&str; 3] = ["a", "b", "c"];
const RUN: Duration = Duration::from_millis(500);
const CLIENTS: usize = 50;
/// The items that one script adds to a large key.
const BATCH: usize = 10_000;
/// Two runs of the same program differ by this much.
const NOISE: f64 = 1.05;
const LONGEST_STALL: Duration = Duration::from_millis(50);

/// Proxies that share one core, over three masters on the other.
struct Site {
    proxies: Vec<Keyway>,
    /// A hash tag for each shard.
    tags: [String; 3],
    _shards: Vec<Shard>,
}

impl Site {
    fn start(proxies: usize, config: &str) -> Site {
        let shards = Shard::start_many(SHARDS.len(), 0, &pinned_node());
        let builder = keyway().wrapped_in(&on_proxy_core()).shards(&shards).config(config);
        let proxies: Vec<_> = (0..proxies).map(|_| builder.start()).collect();
        Site { tags: SHARDS.map(|shard| proxies[0].key_on(shard, "tag")), proxies, _shards: shards }
    }

    fn key(&self, shard: usize, name: &str) -> String {
        format!("{{{}}}{name}", self.tags[shard % SHARDS.len()])
    }

    fn client(&self, number: usize) -> Client {
        self.proxies[number % self.proxies.len()].client()
    }

    /// Each client has two keys of its own, `distance` shards apart, and one transaction in flight.
    fn transfers_per_second(&self, clients: usize, distance: usize, length: Duration) -> f64 {
        let connect = |number| {
            let from = self.key(number, &format!("from:{number}"));
            let to = self.key(number + distance, &format!("to:{number}"));
            let requests = [cmd!["MULTI"], cmd!["DECR", from], cmd!["INCR", to], cmd!["EXEC"]];
            (self.client(number), requests.map(|request| request.encode()).concat())
        };
        let mut clients: Vec<_> = (0..clients).map(connect).collect();
        let receive = |client: &mut Client| assert_eq!(client.replies(4)[3].items().len(), 2);
        as_load(|| {
            let (start, mut sent) = (Instant::now(), clients.len());
            clients.iter_mut().for_each(|(client, transfer)| client.send_bytes(transfer));
            while start.elapsed() < length {
                for (client, transfer) in &mut clients {
                    receive(client);
                    client.send_bytes(transfer);
                }
                sent += clients.len();
            }
            clients.iter_mut().for_each(|(client, _)| receive(client));
            sent as f64 / start.elapsed().as_secs_f64()
        })
    }
}

pub fn run(settings: &Settings) {
    let alone = Site::start(1, "");
    let columns = ["case", "on one shard, a second", "on two", "ratio (range)", "at least", ""];
    table::start("A MULTI with two writes", &columns);
    // With one client the rate is the inverse of the mean latency.
    transfers(settings, "one client", &alone, 1, 1.0 / 3.0);
    transfers(settings, "50 clients", &alone, CLIENTS, 0.3);
    {
        let etcd = Etcd::start();
        let fleet = Site::start(3, &format!("state.etcd = [{:?}]", etcd.url()));
        transfers(settings, "50 clients, a fleet of three", &fleet, CLIENTS, 0.15);
    }
    long_list(settings, &alone);
    large_hash(settings, &alone);
}

pub fn job_queues(settings: &Settings) {
    let rq = Queue { name: "RQ", program: &["queue_speed.py", "rq"], pin: "keys = ['rq:*']", target: 0.6 };
    let simple = Queue { name: "RQ, without forks", program: &["queue_speed.py", "rq-simple"], ..rq };
    let celery = Queue { name: "Celery", program: &["queue_speed.py", "celery"], pin: "db = 0", ..rq };
    jobs::compare(settings, &[rq, simple, celery]);
}

fn transfers(settings: &Settings, name: &str, site: &Site, clients: usize, target: f64) {
    let round = |length| [0, 1].map(|distance| site.transfers_per_second(clients, distance, length));
    round(settings.length(RUN) / 5);
    let rounds: Vec<_> = (0..settings.rounds).map(|_| round(settings.length(RUN))).collect();
    let ratios: Vec<_> = rounds.iter().map(|[one, two]| two / one).collect();
    let [one, two] = [0, 1].map(|at| format!("{:.0}", median(rounds.iter().map(|round| round[at]))));
    row![name, one, two, table::spread(&ratios), format!("{target:.2}"), verdict(median(ratios) >= target)];
}

/// Has `call` add to `key` for each `n` up to `count`.
fn fill(client: &mut Client, key: &str, call: &str, count: usize) {
    let script = format!("for n = ARGV[1], ARGV[2] do redis.call({call}) end");
    for first in (1..=count).step_by(BATCH) {
        client.ok(cmd!["EVAL", script, 1, key, first, count.min(first + BATCH - 1)]);
    }
}

fn long_list(settings: &Settings, site: &Site) {
    let (mut client, length, trips) = (site.client(0), settings.size(1_000_000), settings.size(500));
    let ([short, long], other) = (["short", "long"].map(|name| site.key(0, name)), site.key(1, "other"));
    fill(&mut client, &short, "'RPUSH', KEYS[1], n", 10);
    fill(&mut client, &long, "'RPUSH', KEYS[1], n", length);
    let mut micros = |list: &String| {
        let start = Instant::now();
        for _ in 0..trips {
            client.ok(cmd!["LMOVE", list, other, "LEFT", "RIGHT"]);
            client.ok(cmd!["LMOVE", other, list, "LEFT", "RIGHT"]);
        }
        start.elapsed().as_secs_f64() * 1e6 / (2 * trips) as f64
    };
    let rounds: Vec<_> = as_load(|| (0..settings.rounds).map(|_| [&short, &long].map(&mut micros)).collect());
    let ratios: Vec<_> = rounds.iter().map(|[short, long]| long / short).collect();
    let columns = ["a list of 10, µs", &format!("of {length}"), "ratio (range)", "at most", ""];
    table::start("LMOVE between two shards", &columns);
    let [short, long] = [0, 1].map(|at| format!("{:.0}", median(rounds.iter().map(|round| round[at]))));
    row![short, long, table::spread(&ratios), NOISE, verdict(median(ratios) <= NOISE)];
}

fn large_hash(settings: &Settings, site: &Site) {
    let (mut client, fields) = (site.client(0), settings.size(1_000_000));
    let [old, new] = [0, 1].map(|shard| site.key(shard, "hash"));
    fill(&mut client, &old, "'HSET', KEYS[1], 'field:' .. n, n", fields);
    let (mut bystander, mut stall) = (site.client(0), Duration::ZERO);
    let time = thread::scope(|scope| {
        let rename = scope.spawn(|| {
            let start = Instant::now();
            client.ok(cmd!["RENAME", old, new]);
            start.elapsed()
        });
        while !rename.is_finished() {
            let sent = Instant::now();
            bystander.pipeline([0, 1].map(|shard| cmd!["INCR", site.key(shard, "counter")]));
            stall = stall.max(sent.elapsed());
            // A loop with no pause would take one of two cores from the copy.
            thread::sleep(Duration::from_micros(500));
        }
        rename.join().expect("the rename failed")
    });
    assert_eq!(client.call(cmd!["HLEN", new]), fields as i64);
    let columns = ["fields", "time", "longest stall of other keys", "at most", ""];
    table::start("RENAME of a hash to another shard", &columns);
    row![fields, millis(time), millis(stall), millis(LONGEST_STALL), verdict(stall <= LONGEST_STALL)];
}
