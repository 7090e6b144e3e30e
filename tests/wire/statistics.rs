//! Who sends what, in the metrics, in `INFO` and in the queries of `ACL`.

use crate::support::*;
use crate::three_shards;

const USERS: &str = "[clients]
allow_anonymous = true
user = [{ name = 'tenant', password = 'hush', keys = ['a:*', 'b:*'], deny = ['KEYS'] }]";

#[test]
fn requests_and_their_times_are_counted_by_shard_and_by_user() {
    let site = three_shards(USERS);
    let (mut anonymous, mut tenant) = (site.client(), site.client());
    let of = |label: &str, series: &str, name: &str| {
        site.keyway.metric(&format!("keyway_{label}_{series}"), &[(label, name)])
    };
    tenant.pipeline(["AUTH tenant hush", "GET a:3", "GET a:7", "GET c:3", "BLPOP a:3 0.01"]);
    site.client().pipeline(["AUTH stranger x"]);
    site.shard("b").master.call("CLIENT PAUSE 300 WRITE");
    anonymous.pipeline(["MSET a:3 1 b:3 2 c:3 3", "PING"]);

    assert_eq!(["a", "b", "c"].map(|shard| of("shard", "requests_total", shard)), [4.0, 1.0, 1.0]);
    assert_eq!(of("shard", "request_duration_seconds_count", "a"), 3.0);
    let seconds = |shard| of("shard", "request_duration_seconds_sum", shard);
    assert!(seconds("b") > seconds("c"), "a split request's slow part is charged to another shard");
    assert_eq!(["tenant", "default"].map(|user| of("user", "requests_total", user)), [5.0, 3.0]);
    assert!(of("user", "request_duration_seconds_sum", "default") >= seconds("b"));
    assert!(!site.keyway.metrics().contains("stranger"));

    // Its steps count on the shards that they reach.
    tenant.ok("RENAME a:3 b:7");
    let [a, b, c] = ["a", "b", "c"].map(|shard| of("shard", "requests_total", shard));
    assert!(a > 4.0 && b > 1.0 && c == 1.0, "{a} {b} {c}");
    assert_eq!(of("user", "requests_total", "tenant"), 6.0);

    site.keyway.edit_config_with(|config| drop(config.remove("clients")));
    site.keyway.reload("");
    wait_until("the user's series have ended", || !site.keyway.metrics().contains("tenant"));
    assert_eq!(of("user", "requests_total", "default"), 3.0);
}

#[test]
fn resetstat_starts_info_again_and_leaves_the_metrics_and_the_nodes_as_they_are() {
    let site = three_shards("");
    let mut client = site.client();
    client.pipeline(["SET a:3 text", "GET a:3", "GET b:3", "NOSUCH", "CONFIG RESETSTAT"]);
    client.pipeline(["GET c:3", "INCR a:3", "INCR"]);

    let info = client.call("INFO all").info();
    assert_eq!(
        [&info["keyspace_hits"], &info["keyspace_misses"], &info["total_error_replies"]],
        ["0", "1", "2"]
    );
    let incr = &info["cmdstat_incr"];
    assert!(
        incr.starts_with("calls=1,usec=") && incr.ends_with(",rejected_calls=1,failed_calls=1"),
        "{incr}"
    );
    assert_eq!(info["errorstat_ERR"], "count=2");
    assert_eq!(info["mem_allocator"], site.shard("a").master.info("mem_allocator"));
    assert!(!info.contains_key("cmdstat_set"));
    assert_eq!(site.keyway.metric("keyway_requests_total", &[("command", "get")]), 3.0);
    assert_eq!(site.shard("a").master.info("keyspace_hits"), "1");
    client.ok(["FUNCTION", "LOAD", "#!lua name=one\nredis.register_function('f', function() end)"]);
    client.ok(["SCRIPT", "LOAD", "return 1"]);
    for name in ["number_of_functions", "number_of_cached_scripts"] {
        assert_eq!(client.info(name).unwrap(), "1", "{name}");
    }
    assert_eq!(
        client.call("LASTSAVE").int(),
        site.masters().map(|node| node.call("LASTSAVE").int()).min().unwrap()
    );
}

#[test]
fn acl_describes_keyways_users_without_their_passwords() {
    let site = Deployment::start(1, 0, USERS);
    let mut client = site.client();
    assert_eq!(client.call("ACL USERS"), ["default", "tenant"]);
    let [default, tenant] = client.call("ACL LIST").texts().try_into().unwrap();
    assert_eq!(default, "user default on nopass ~* &* +@all");
    assert!(
        tenant.starts_with("user tenant on ~a:* ~b:* &* +@all -") && tenant.contains(" -keys "),
        "{tenant}"
    );
    let user = client.call("ACL GETUSER tenant");
    assert!(*user.field("keys") == "~a:* ~b:*" && user.field("passwords").items().is_empty(), "{user:?}");
    assert!(client.call("ACL GETUSER nobody").is_nil());
    assert_eq!(client.call("ACL DRYRUN tenant GET a:3"), "OK");
    assert_eq!(client.call("ACL DRYRUN tenant GET c:3"), "No permissions to access a key");
    client.fails("ACL DRYRUN nobody GET a:3", "User 'nobody' not found");
    client.fails("ACL SETUSER intruder on", "under [clients]");
    client.fails("CLIENT KILL USER nobody", "No such user");
    assert!(client.call("ACL CAT").texts().contains(&"read".to_owned()));

    client.ok("AUTH tenant hush");
    client.fails("ACL LIST", "NOPERM");
}
