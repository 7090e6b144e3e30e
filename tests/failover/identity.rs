//! A node is its process and its data, not its address.

use serde_json::json;

use crate::site::*;
use crate::support::*;

const SHORT_HOLD: &str = r#"failover.hold = "200ms""#;

/// Restarts the master while keyway cannot see it die, so that it finds another process in its place.
fn restart_unseen(site: &Deployment, restart: impl FnOnce()) {
    site.keyway.freeze();
    restart();
    site.keyway.thaw();
}

fn site_with_data(config: &str) -> Deployment {
    let site = one_shard(1, config);
    // Redis's own delay before a full sync, which the harness otherwise turns off.
    site.shards[0].master.add_config("repl-diskless-sync-delay 5");
    put(&site, "k", "v");
    site
}

#[test]
fn a_master_that_restarts_empty_is_never_read_and_wipes_nothing() {
    for is_seen_dying in [true, false] {
        let site = site_with_data("");
        let (master, replica) = pair(&site);
        let mut client = site.client();
        assert_eq!(client.call("GET k"), "v");
        if is_seen_dying {
            master.restart_empty();
        } else {
            restart_unseen(&site, || master.restart_empty());
        }
        wait_until("it is a replica with the data", || {
            assert_eq!(client.call("GET k"), "v");
            master.follows(replica)
        });
        assert_eq!(master.call("GET k"), "v");
    }
}

#[test]
fn a_master_that_restarted_empty_while_the_proxy_was_down_is_noticed() {
    let site = site_with_data("");
    site.keyway.kill();
    site.shards[0].master.restart_empty();
    site.keyway.restart();
    assert_eq!(site.client().call("GET k"), "v");
}

#[test]
fn an_empty_master_wipes_nothing_while_etcd_is_down() {
    let (etcd, shards) = (Etcd::start(), Shard::start_many(1, 1, &Node::builder()));
    let site = ready(Deployment::over(shards, &format!("state.etcd = [{:?}]", etcd.url())));
    let (master, replica) = pair(&site);
    master.add_config("repl-diskless-sync-delay 5");
    put(&site, "k", "v");
    etcd.kill();
    master.restart_empty();
    wait_for_problem(&site.keyway, &replica.address(), "is detached");
    etcd.restart();
    wait_for_master(&site.keyway, replica);
    assert_eq!(site.client().call("GET k"), "v");
}

#[test]
fn a_freeze_promotes_nobody_but_keeps_an_empty_master_from_its_replicas() {
    let site = site_with_data(SHORT_HOLD);
    let (master, replica) = pair(&site);
    site.keyway.post("/freeze", json!({})).ok();
    master.restart_empty();
    wait_for_problem(&site.keyway, &replica.address(), "is detached");
    site.client().fails("GET k", "CLUSTERDOWN");
    site.keyway.post("/unfreeze", json!({})).ok();
    wait_for_master(&site.keyway, replica);
    wait_until("the data is served", || site.client().call("GET k") == "v");
}

#[test]
fn a_lone_node_is_served_again_when_it_is_back() {
    let site = one_shard(0, &format!("{QUICK}\n{SHORT_HOLD}"));
    let (node, mut client) = (&site.shards[0].master, site.client());
    client.ok("SET k v");
    node.save();
    node.freeze();
    client.send("INCR slow");
    assert_undisturbed(&site.keyway, epoch(&site.keyway), PAST_DOWN_AFTER);
    node.thaw();
    assert_eq!(client.reply(), 1);

    node.kill();
    wait_for_problem(&site.keyway, &node.address(), "refuses connections");
    client.fails("GET k", "CLUSTERDOWN");
    node.restart();
    wait_until("its saved data is served", || client.call("GET k") == "v");
    node.restart_empty();
    wait_until("it is served empty", || client.call("GET k").is_nil());
    wait_for_event(&site.keyway, "has restarted, and is served with the 0 keys");
    assert_eq!(site.keyway.metric("keyway_failovers_total", &[]), 0.0);
}

#[test]
fn a_master_whose_replica_died_with_it_goes_on_with_what_it_loads() {
    let site = site_with_data("");
    let (master, replica) = pair(&site);
    master.save();
    restart_unseen(&site, || {
        replica.kill();
        master.restart();
    });
    assert_eq!(site.client().call("GET k"), "v");
    replica.restart_empty();
    wait_until_healthy(&site.keyway);
    assert!(replica.follows(master));
}

#[test]
fn a_promoted_node_that_restarts_as_a_replica_stands_again_with_its_data() {
    let node = Node::builder().config("rename-command CONFIG \"\"");
    let site = ready(Deployment::over(Shard::start_many(1, 1, &node), ""));
    let (first, second) = pair(&site);
    first.kill();
    wait_for_master(&site.keyway, second);
    site.client().ok("SET k v");
    second.save();
    second.restart();
    assert_eq!(site.client().call("GET k"), "v");
    assert!(second.is_master());
}

#[test]
fn a_replica_of_another_shard_at_a_nodes_address_is_left_alone() {
    let mut site = ready(Deployment::start(2, 1, r#"backend.read_from = "replica""#));
    let key = site.keyway.key_on("a", "k");
    put(&site, &key, "v");
    let port = site.shards[0].replicas.remove(0).into_port();
    let theirs = &site.shard("b").master;
    let stranger = Node::builder().config(format!("replicaof 127.0.0.1 {}", theirs.port())).start_on(port);
    wait_for_event(&site.keyway, "is now a node of shard");
    stranger.wait_until_synced_with(theirs);
    holds_for(PAST_DOWN_AFTER * 2, "it is neither read nor told anything", || {
        site.client().call(cmd!["GET", key]) == "v" && stranger.calls_of("replicaof") == 0
    });
}

#[test]
fn another_shards_data_at_a_masters_address_is_not_served() {
    let mut site = ready(Deployment::start(2, 0, SHORT_HOLD));
    let key = site.keyway.key_on("a", "k");
    let tag = site.keyway.key_on("b", "tag");
    site.client().pipeline((0..100).map(|n| cmd!["SET", format!("{{{tag}}}{n}"), n]));
    let theirs = site.shards.remove(1).master;
    theirs.save();
    let port = site.shards.remove(0).master.into_port();
    let stranger = Node::builder().config(format!("dir {}", theirs.dir().display())).start_on(port);
    wait_for_problem(&site.keyway, &stranger.address(), "is now a node of shard \"b\"");
    site.client().fails(cmd!["SET", key, "v"], "CLUSTERDOWN");
    assert_eq!(stranger.call("DBSIZE"), 100);
}

#[test]
fn listed_replicas_are_attached_unless_they_hold_unknown_keys() {
    let (master, empty, full) = (Node::start(), Node::start(), Node::start());
    full.call("SET precious 1");
    let keyway = Keyway::builder().shard("a", &master, &[&empty, &full]).start();
    wait_until("the empty one follows", || empty.follows(&master));
    wait_for_event(&keyway, "holds keys of unknown origin");
    assert!(full.is_master());
}

#[test]
fn a_replica_that_is_listed_by_name_and_reported_by_address_is_one_node() {
    let master = Node::start();
    let replica = Node::replica_of(&master);
    let [by_name, replica_by_name] = [&master, &replica].map(|node| format!("localhost:{}", node.port()));
    let keyway = Keyway::builder().shard_at("a", &by_name, std::slice::from_ref(&replica_by_name)).start();
    wait_until_healthy(&keyway);
    assert_eq!((nodes(&keyway).len(), replica.calls_of("replicaof")), (2, 0));
    let again = keyway.post("/shards/a/replicas", json!({ "address": replica.address() }));
    assert!(again.status == 422 && again.body.contains("under another name"), "{}", again.body);
    master.kill();
    wait_until("it is promoted", || keyway.master_of("a") == replica_by_name && replica.is_master());
    assert_eq!(nodes(&keyway).len(), 2);
}
