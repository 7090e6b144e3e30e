//! No client sees half of a request that crosses shards, or changes its keys in the middle.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::*;
use crate::{A_MOMENT, SPREAD, three_shards};

#[test]
fn readers_on_other_workers_never_see_half_a_transfer() {
    let (site, is_over) = (&three_shards("workers = 3"), &AtomicBool::new(false));
    site.client().ok("MSET a:3 0 b:3 0 c:3 0 a:7 token");
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = site.client();
            while !is_over.load(Ordering::Relaxed) {
                let replies = client.pipeline(["MGET a:3 b:3 c:3", "EXISTS a:7 b:7", "DBSIZE"]);
                assert_eq!(
                    replies[0].texts().iter().map(|balance| balance.parse::<i64>().unwrap()).sum::<i64>(),
                    0
                );
                assert_eq!((replies[1].int(), replies[2].int()), (1, 4));
            }
        });
        let writers = [0, 1, 2].map(|from| {
            scope.spawn(move || {
                let (mut client, (from, to)) = (site.client(), (SPREAD[from], SPREAD[(from + 1) % 3]));
                for round in 0..100 {
                    let transfer =
                        [cmd!["MULTI"], cmd!["DECRBY", from, round], cmd!["INCRBY", to, round], cmd!["EXEC"]];
                    assert_eq!(client.pipeline(transfer)[3].items().len(), 2);
                    client.call(if round % 2 == 0 { "RENAME a:7 b:7" } else { "RENAME b:7 a:7" });
                }
            })
        });
        let outcomes = writers.map(|writer| writer.join());
        is_over.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
}

#[test]
fn optimistic_transactions_over_several_shards_lose_no_update() {
    let site = &three_shards("workers = 2");
    site.client().ok("MSET a:3 0 b:3 0");
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let (mut client, mut done) = (site.client(), 0);
                while done < 25 {
                    let read = client
                        .pipeline(["WATCH a:3 b:3", "GET a:3"])
                        .remove(1)
                        .text()
                        .parse::<i64>()
                        .unwrap();
                    let update = [
                        cmd!["MULTI"],
                        cmd!["SET", "a:3", read + 1],
                        cmd!["SET", "c:3", read + 1],
                        cmd!["EXEC"],
                    ];
                    done += usize::from(!client.pipeline(update)[3].is_nil());
                }
            });
        }
    });
    assert_eq!(site.client().call("MGET a:3 c:3"), ["100", "100"]);
}

#[test]
fn a_client_that_a_transaction_wakes_sees_all_of_it() {
    let site = three_shards("workers = 2");
    let (mut worker, mut producer) = (site.client(), site.client());
    for job in 0..100 {
        worker.send_all(["BLPOP a:3 0", "GET b:3"]);
        producer.pipeline([
            cmd!["MULTI"],
            cmd!["RPUSH", "a:3", job],
            cmd!["RENAME", "c:7", "b:7"],
            cmd!["SET", "b:3", job],
            cmd!["EXEC"],
        ]);
        let replies = worker.replies(2);
        assert_eq!(replies[0][1], replies[1]);
    }
}

#[test]
fn only_requests_for_its_keys_wait_for_a_transaction() {
    let site = three_shards("failover.down_after = '1m'\nbackend.timeout = '1m'\nfailover.hold = '1m'");
    let (mut writer, mut reader, mut script) = (site.client(), site.client(), site.client());
    writer.pipeline(["MULTI", "SET a:3 old", "SET b:3 old", "EXEC"]);
    site.shard("b").master.call("CLIENT PAUSE 60000 WRITE");
    writer.pipeline(["MULTI", "SET a:3 new", "SET b:3 new"]);
    writer.send("EXEC");
    wait_until("the keys are locked", || site.keyway.metric("keyway_oldest_lock_seconds", &[]) > 0.0);
    reader.send("GET a:3");
    script.send(["EVAL", "return redis.call('GET', 'a:3')", "1", "{a:3}declared"]);
    assert_eq!(site.client().call("SET a:7 free"), "OK");
    assert!(reader.is_silent_for(A_MOMENT));
    site.shard("b").master.call("CLIENT UNPAUSE");
    assert_eq!(writer.reply(), ["OK", "OK"]);
    assert_eq!([reader.reply(), script.reply()], ["new", "new"]);
}
