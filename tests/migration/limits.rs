//! A move that a node's settings rule out fails once and early, and so does its dry run.

use crate::fixtures::*;
use crate::support::*;

fn toward(target: &str) -> Deployment {
    all_on_a(&Node::builder(), &Node::builder().config(target), "")
}

fn two_megabytes() -> Vec<u8> {
    // Bytes that do not compress, since `DUMP` would.
    let mut random = fastrand::Rng::with_seed(1);
    (0..2 << 20).map(|_| random.u8(..)).collect()
}

#[test]
fn a_string_over_the_targets_bulk_limit_is_named() {
    let site = toward("proto-max-bulk-len 1mb");
    site.client().ok(cmd!["SET", "wide", two_megabytes()]);
    assert_cannot_move(&site, &[r#""wide""#, "proto-max-bulk-len is 1.0 MiB"]);
}

#[test]
fn an_element_over_the_targets_query_buffer_is_named_and_a_string_goes_in_pieces() {
    let site = toward("client-query-buffer-limit 1mb");
    site.client().ok(cmd!["RPUSH", "wide", two_megabytes()]);
    assert_cannot_move(&site, &[r#""wide""#, "client-query-buffer-limit is 1"]);

    site.client().ok(cmd!["SET", "wide", two_megabytes()]);
    site.keyway.post("/moves", with(everything_to("b"), "dry_run", true)).ok();
    site.keyway.operate("/moves", everything_to("b"));
    assert_eq!(site.shard("b").master.call("STRLEN wide"), 2 << 20);
}

#[test]
fn a_target_that_hides_its_limit_is_tried_only_twice() {
    let site = toward("proto-max-bulk-len 1mb\nrename-command CONFIG \"\"");
    site.client().ok(cmd!["HSET", "wide", "field", two_megabytes()]);
    let error = failure(&site.keyway, &site.keyway.post("/moves", everything_to("b")).ok());
    assert!(error.contains(r#""wide""#) && error.contains("proto-max-bulk-len"), "{error}");
    assert_eq!(site.shard("a").master.calls_of("hscan"), 2);
}

#[test]
fn a_command_that_a_node_forbids_is_named_before_anything_changes() {
    let site = toward("");
    for (shard, right, name) in
        [("a", "-client|tracking", "CLIENT TRACKING"), ("a", "-unlink", "UNLINK"), ("b", "-time", "TIME")]
    {
        let node = &site.shard(shard).master;
        node.call(cmd!["ACL", "SETUSER", "default", right]);
        for dry_run in [true, false] {
            let refused = site.keyway.post("/moves", with(everything_to("b"), "dry_run", dry_run));
            assert!(refused.status == 422 && refused.body.contains(name), "{}", refused.body);
        }
        node.call("ACL SETUSER default +@all");
    }
}

#[test]
fn a_target_that_cannot_save_is_refused() {
    let site = toward("save 3600 1000000");
    let b = &site.shard("b").master;
    // No file can be renamed to a folder's name.
    std::fs::create_dir(b.dir().join("dump.rdb")).unwrap();
    b.call("BGSAVE");
    wait_until("the save has failed", || b.info("rdb_last_bgsave_status") == "err");
    let refused = site.keyway.post("/moves", with(everything_to("b"), "dry_run", true));
    assert!(refused.status == 422 && refused.body.contains("cannot save"), "{}", refused.body);
}

#[test]
fn a_target_that_goes_on_evicting_fails_the_move_at_the_second_try() {
    let site = toward("maxmemory-policy allkeys-random");
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    let mut client = a.client();
    client.pipeline((0..400).map(|number| cmd!["SETRANGE", key(number), 20_000, "!"]));
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 400);
    b.call("CONFIG SET maxmemory 5mb");
    assert!(failure(&site.keyway, &operation).contains("evicted keys"));
    assert!(site.keyway.metric("keyway_migrated_keys_total", &[]) <= 800.0);
    assert_eq!(size(a), 400);
}
