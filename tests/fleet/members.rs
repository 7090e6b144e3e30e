use serde_json::json;

use crate::fleet::*;
use crate::support::*;

#[test]
fn proxies_that_start_together_seed_once_and_any_takes_any_request() {
    let shards = Shard::start_many(2, 0, &Node::builder());
    let fleet = Fleet::start(3, Keyway::builder().shards(&shards));
    assert_eq!(fleet.proxies().filter(|proxy| proxy.log().contains("seeded etcd")).count(), 1);
    let fences = shards[0].master.call(cmd!["ACL", "USERS"]).texts();
    assert_eq!(fences.iter().filter(|user| user.starts_with("keyway-fence-")).count(), 1);

    let [leader, follower, other] = fleet.by_rank().map(|member| &member.keyway);
    let writers = Fleet::writers(fleet.proxies());
    let operation = follower.post("/moves", json!({"slots": [[0, 4095]], "to": "b"})).ok();
    other.finish(&operation);
    fleet.wait_until_whole();
    assert!(fleet.proxies().all(|proxy| proxy.get("/topology") == leader.get("/topology")));
    writers.audit(&mut other.client()).assert_unnoticed();

    let status = follower.cli(&["status"]).success();
    assert!(fleet.proxies().all(|proxy| status.contains(&proxy.admin_address())), "{status}");
}

#[test]
fn a_leader_that_stops_hands_on_the_lead_and_can_join_again() {
    let shards = Shard::start_many(1, 0, &Node::builder());
    let fleet = Fleet::start(2, Keyway::builder().shards(&shards));
    let [leader, follower] = fleet.by_rank().map(|member| &member.keyway);
    let before = follower.get("/topology");
    assert!(leader.stop().success());
    // It gave up its lease, and did not leave it to expire.
    assert_eq!(
        fleet
            .etcd
            .ctl(&["get", "--prefix", "/keyway/state/members/", "--keys-only"])
            .split_whitespace()
            .count(),
        1
    );
    wait_until("the other leads", || leads(follower));
    assert_eq!(follower.get("/topology"), before);

    leader.restart();
    fleet.wait_until_whole();
    assert_eq!(leader.post("/freeze", json!({})).ok()["frozen"], true);
    assert!(leads(follower));
}

#[test]
fn a_proxy_with_a_state_file_or_another_prefix_is_refused_beside_a_fleet() {
    let shards = Shard::start_many(1, 0, &Node::builder());
    let builder = Keyway::builder().shards(&shards);
    let fleet = Fleet::start(1, builder.clone());
    let elsewhere = on_etcd(builder.clone(), &fleet.etcd.address()).config("state.prefix = \"/other\"");
    for refused in [builder.spawn(), elsewhere.spawn()] {
        assert_eq!(refused.wait_for_exit().code(), Some(1));
        assert!(refused.log().contains("another keyway"));
    }
}

#[test]
fn a_state_file_moves_into_etcd_and_is_refused_afterwards() {
    let (site, etcd) = (Deployment::start(2, 0, ""), Etcd::start());
    site.keyway.finish(&begin_slow_move(&site.keyway));
    site.keyway.stop();
    let (file, config) = (site.keyway.dir().join("keyway.state.json"), site.keyway.config_path());
    site.keyway.edit_config(format!("state.etcd = [{:?}]", etcd.url()));
    let move_it =
        || run(keyway_command().args(["state", "move-to-etcd"]).arg(&file).arg("--config").arg(&config));
    move_it().success();

    site.keyway.restart();
    assert_moved(&site.keyway, &site.shards);
    assert_eq!(site.keyway.get("/operations")[0]["state"], "done");
    site.keyway.post("/freeze", json!({})).ok();
    assert!(move_it().stderr.contains("already holds a state"));
    let fence = format!("-{}", site.keyway.get("/topology")["epoch"]);
    wait_until("the fence is raised", || {
        site.shards[0].master.call(cmd!["ACL", "USERS"]).texts().iter().any(|user| user.ends_with(&fence))
    });
    let stale = Keyway::builder().shards(&site.shards).config(format!("state.file = {file:?}")).spawn();
    assert_eq!(stale.wait_for_exit().code(), Some(1));
    assert!(stale.log().contains("is outdated"));
}
