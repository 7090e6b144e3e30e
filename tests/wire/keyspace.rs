//! Commands about all keys, and databases.

use std::collections::BTreeSet;

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{sizes, sorted, three_shards};

fn fill(client: &mut Client, prefix: &str, count: usize) -> Vec<String> {
    let keys: Vec<_> = (0..count).map(|number| format!("{prefix}:{number}")).collect();
    client.pipeline(keys.iter().map(|key| ["SET", key, "v"]));
    sorted(keys)
}

#[test]
fn scan_keys_and_dbsize_cover_all_shards_of_the_clients_database() {
    let site = three_shards("");
    fill(&mut site.client(), "elsewhere", 50);
    for mut client in [site.client(), site.client().resp3()] {
        client.ok("SELECT 9");
        let (users, orders) = (fill(&mut client, "user", 700), fill(&mut client, "order", 300));
        client.pipeline(["SADD a:3 m", "SADD c:3 m"]);
        assert_eq!(client.call("DBSIZE"), 1002);
        assert_eq!(sorted(client.call("KEYS order:*").texts()), orders);

        let mut scan = |options| Vec::from_iter(BTreeSet::from_iter(client.scan(options)));
        assert_eq!(scan("").len(), 1002);
        assert_eq!(scan("MATCH user:* COUNT 37"), users);
        assert_eq!(scan("COUNT 10000 TYPE set"), ["a:3", "c:3"]);
    }
}

#[test]
fn a_scan_cursor_is_a_small_decimal_that_any_connection_can_continue() {
    let site = three_shards("");
    let keys = fill(&mut site.client(), "key", 500);
    let (mut cursor, mut seen) = (0_u64, BTreeSet::new());
    loop {
        let page = site.client().ok(cmd!["SCAN", cursor, "COUNT", 20]);
        seen.extend(page[1].texts());
        cursor = page[0].text().parse().unwrap();
        assert!(cursor < 1 << 53, "{cursor} does not survive JavaScript's numbers");
        if cursor == 0 {
            break;
        }
    }
    assert_eq!(Vec::from_iter(seen), keys);
    for made_up in [u64::MAX, (1 << 53) - 1, 123_456_789] {
        let page = site.client().call(cmd!["SCAN", made_up]);
        assert!(page.is_error() || page.items().len() == 2, "{page:?}");
    }
}

#[test]
fn randomkey_finds_a_key_on_any_shard() {
    let site = three_shards("");
    let mut client = site.client();
    client.ok("SET b:3 v");
    assert_eq!(client.pipeline(["RANDOMKEY"; 30]), ["b:3"; 30]);
    // As during a move, when a shard also holds keys that it does not own.
    site.shard("b").master.call("SET a:7 copy");
    assert_eq!(client.pipeline(["RANDOMKEY"; 30]), ["b:3"; 30]);
    client.ok("MSET a:3 v c:3 v");
    let drawn: BTreeSet<_> = client.pipeline(["RANDOMKEY"; 200]).iter().map(Reply::text).collect();
    assert_eq!(Vec::from_iter(drawn), crate::SPREAD);
}

#[test]
fn flushes_and_databases_behave_as_on_one_server() {
    let site = three_shards("");
    let both = "MSET a:3 0 b:3 0 c:3 0 | SELECT 15 | MSET a:3 15 c:7 15";
    let conversations = [
        format!("{both} | FLUSHDB | DBSIZE | SELECT 0 | DBSIZE | MGET a:3 c:7"),
        format!("{both} | FLUSHDB ASYNC | SET b:3 after | DBSIZE | KEYS *"),
        format!("{both} | FLUSHALL SYNC | DBSIZE | SELECT 0 | DBSIZE | RANDOMKEY | KEYS *"),
        format!("{both} | FLUSHDB SOON | FLUSHALL SOON | DBSIZE"),
        format!("{both} | SELECT 16 | SELECT -1 | SELECT 1.0 | GET a:3 | RESET | GET a:3"),
        "SCAN x | SCAN 0 COUNT 0 | SCAN 0 MATCH | SCAN 0 SOON 1 | SCAN".to_owned(),
    ];
    assert_like_redis(&site, &conversations.each_ref().map(String::as_str));
    // The journal of the last flush is deleted after its reply.
    wait_until("the nodes are empty", || sizes(&site) == [0, 0, 0]);
}

#[test]
fn select_accepts_any_database_that_the_nodes_have() {
    let site = Deployment::over(Shard::start_many(3, 0, &Node::builder().config("databases 300")), "");
    let mut client = site.client();
    assert_eq!(client.pipeline(["SELECT 299", "SET c:3 far"]), ["OK", "OK"]);
    client.fails("SELECT 300", "out of range");
    assert_eq!(client.call("GET c:3"), "far");
    assert_eq!(site.shard("c").master.client().pipeline(["SELECT 299", "GET c:3"]), ["OK", "far"]);
}

#[test]
fn clients_start_in_the_configured_database() {
    let site = Deployment::start(1, 0, "backend.db = 4");
    site.client().ok("SET k v");
    assert_eq!(site.shards[0].master.client().pipeline(["SELECT 4", "GET k"]), ["OK", "v"]);
}
