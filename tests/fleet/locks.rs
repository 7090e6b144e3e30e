//! Requests across shards through several processes, which share their locks.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use serde_json::json;

use crate::fleet::*;
use crate::support::*;

/// One key on each of three shards. Every transaction counts all three up, so they never differ.
const COUNTERS: [&str; 3] = ["a:3", "b:3", "c:3"];

/// Two clients on each proxy, which go on through errors and lost connections.
struct Traffic {
    /// For each proxy, the transactions that it has acknowledged.
    done: Vec<AtomicUsize>,
    failed: AtomicUsize,
    highest: AtomicI64,
    is_over: AtomicBool,
}

impl Traffic {
    fn during(proxies: &[&Keyway], work: impl FnOnce(&Traffic)) {
        let (failed, highest, is_over) = Default::default();
        let done = proxies.iter().map(|_| AtomicUsize::new(0)).collect();
        let traffic = &Traffic { done, failed, highest, is_over };
        thread::scope(|scope| {
            for (number, proxy) in proxies.iter().enumerate().flat_map(|proxy| [proxy; 2]) {
                let address = proxy.address();
                scope.spawn(move || traffic.run(number, &address));
            }
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                traffic.flows_through(0..proxies.len());
                work(traffic);
            }));
            traffic.is_over.store(true, Relaxed);
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        });
    }

    fn run(&self, proxy: usize, address: &str) {
        while !self.is_over.load(Relaxed) {
            let mut connection = Client::try_connect(address);
            while let Ok(client) = &mut connection
                && !self.is_over.load(Relaxed)
                && let Ok(is_done) = self.count(client)
            {
                if is_done { &self.done[proxy] } else { &self.failed }.fetch_add(1, Relaxed);
                thread::sleep(Duration::from_millis(10));
            }
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn count(&self, client: &mut Client) -> std::io::Result<bool> {
        // What a plain read has seen on one shard, the next must see on another.
        let mut seen = self.highest.load(Relaxed);
        for key in COUNTERS {
            if let Reply::Bulk(value) = client.try_call(["GET", key])? {
                let value = String::from_utf8_lossy(&value).parse().unwrap();
                assert!(value >= seen, "{key} is {value} after {seen} was seen");
                seen = value;
            }
        }
        client.try_call("MULTI")?;
        for key in COUNTERS {
            client.try_call(["INCR", key])?;
        }
        let Reply::Array(counts) = client.try_call("EXEC")? else { return Ok(false) };
        assert!(
            counts.iter().all(|count| count.int() == counts[0].int() && count.int() > seen),
            "{counts:?}"
        );
        self.highest.fetch_max(counts[0].int(), Relaxed);
        Ok(true)
    }

    #[track_caller]
    fn flows_through(&self, proxies: impl IntoIterator<Item = usize>) {
        for proxy in proxies {
            let before = self.done[proxy].load(Relaxed);
            wait_until(&format!("proxy {proxy} serves"), || self.done[proxy].load(Relaxed) >= before + 5);
        }
    }

    #[track_caller]
    fn assert_unnoticed(&self) {
        assert_eq!(self.failed.load(Relaxed), 0);
    }
}

fn take_over(keyway: &Keyway) -> Process {
    let mut command = keyway_command();
    command.args(["run", "--takeover", "--config"]).arg(keyway.config_path());
    let successor = Process::start(command);
    successor.wait_for_log("the old process has drained");
    successor
}

#[test]
fn transactions_stay_whole_through_a_switch_a_move_a_takeover_and_the_loss_of_etcd() {
    let shards = Shard::start_many(3, 0, &Node::builder());
    let fleet =
        Fleet::start(3, Keyway::builder().shards(&shards).config(REFUSE).config("admin.token = 'shared'"));
    let proxies = fleet.by_rank::<3>().map(|member| &member.keyway);
    proxies[1].operate("/placement/cross-shard", json!({"cross_shard": "atomic"}));
    let epoch = || proxies[1].get("/topology")["epoch"].take();
    let mut successor = None;
    Traffic::during(&proxies, |traffic| {
        proxies[2].operate("/moves", json!({"slots": [[0, 2730]], "to": "b"}));
        let before = epoch();
        successor = Some(take_over(proxies[0]));
        traffic.flows_through(0..3);
        assert_eq!(epoch(), before, "a proxy that says goodbye is not fenced");

        fleet.etcd.kill();
        wait_until("etcd is missed", || proxies[1].metric("keyway_store_up", &[]) == 0.0);
        traffic.flows_through(0..3);
        traffic.assert_unnoticed();
    });
}

#[test]
fn the_others_finish_what_a_dead_or_frozen_proxy_began() {
    let shards = Shard::start_many(3, 0, &Node::builder());
    let fleet = Fleet::start(3, Keyway::builder().shards(&shards));
    let proxies = fleet.by_rank::<3>().map(|member| &member.keyway);
    Traffic::during(&proxies, |traffic| {
        proxies[1].freeze();
        proxies[0].wait_for_log("its locks are taken over");
        traffic.flows_through([0, 2]);
        proxies[1].thaw();
        proxies[1].wait_for_log("has given this proxy up");
        traffic.flows_through([1]);

        proxies[0].kill();
        traffic.flows_through([1, 2]);
    });

    // The transaction is cut off where only some of its shards have been written.
    let counts = || shards.iter().zip(COUNTERS).map(|(it, key)| it.master.call(["GET", key]).text());
    shards[2].master.call("CLIENT PAUSE 60000 WRITE");
    let mut client = proxies[1].client();
    ["MULTI", "INCR a:3", "INCR b:3", "INCR c:3", "EXEC"]
        .into_iter()
        .for_each(|request| client.send(request));
    wait_until("a step waits", || shards[2].master.info("blocked_clients") != "0");
    proxies[1].kill();
    wait_until("the step is dropped", || shards[2].master.info("blocked_clients") == "0");
    shards[2].master.call("CLIENT UNPAUSE");
    let seen = proxies[2].client().pipeline(COUNTERS.map(|key| ["GET", key]));
    assert!(seen.iter().all(|count| *count == seen[0]), "{seen:?}");
    assert!(counts().all(|count| count == seen[0].text()));
}

#[test]
fn on_a_state_file_the_old_and_the_new_process_share_their_locks() {
    let site = Deployment::start(3, 0, "");
    let mut successor = None;
    Traffic::during(&[&site.keyway], |traffic| {
        successor = Some(take_over(&site.keyway));
        traffic.flows_through([0]);
        traffic.assert_unnoticed();
    });
}

#[test]
fn locks_travel_over_tls_and_a_proxy_with_another_token_neither_serves_nor_disturbs() {
    let (etcd, shards) = (Etcd::start(), Shard::start_many(3, 0, &Node::builder()));
    let authority = Authority::generate();
    let Identity { cert, key, .. } = &authority.issue_for(&["127.0.0.1"]);
    let tls = format!("admin.tls = {{ cert = {cert:?}, key = {key:?}, client_ca = {:?} }}", authority.cert());
    let builder = on_etcd(Keyway::builder().shards(&shards), &etcd.address()).config(tls);
    let spawn = |token: &str| builder.clone().config(format!("admin.token = {token:?}")).spawn();
    let fleet = [spawn("ours"), spawn("ours")];
    fleet.iter().for_each(|proxy| proxy.wait_for_log("serving"));
    Traffic::during(&fleet.each_ref(), |traffic| {
        let stranger = spawn("theirs");
        stranger.wait_for_log("it has another `token`");
        traffic.flows_through(0..2);
        traffic.assert_unnoticed();
        assert!(!stranger.log().contains("serving"));
    });
}
