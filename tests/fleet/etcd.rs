use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde_json::json;

use crate::fleet::*;
use crate::support::*;

#[test]
fn proxies_serve_on_without_etcd_and_catch_up_after_a_compaction() {
    let shards = Shard::start_many(2, 1, &Node::builder());
    let fleet = Fleet::start(3, Keyway::builder().shards(&shards).config(REPLICATED));
    let [first, _, last] = fleet.by_rank();
    let writers = Fleet::writers(fleet.proxies());

    fleet.etcd.kill();
    wait_until("all miss etcd", || fleet.proxies().all(|proxy| proxy.metric("keyway_store_up", &[]) == 0.0));
    let refused = last.keyway.post("/moves", json!({"slots": [[0, 99]], "to": "b"}));
    assert!(refused.status == 503 && refused.body.contains("etcd is unavailable"), "{refused:?}");
    assert!(fleet.proxies().all(Keyway::is_ready));
    writers.wait_for_more(64);

    // One proxy stays away while the record changes and the history of that is dropped.
    last.uplink.refuse();
    fleet.etcd.restart();
    wait_until("changes work again", || first.keyway.post("/freeze", json!({})).status == 200);
    let put: serde_json::Value =
        serde_json::from_str(&fleet.etcd.ctl(&["put", "x", "y", "-w", "json"])).unwrap();
    fleet.etcd.ctl(&["compact", "--physical", &put["header"]["revision"].to_string()]);
    last.uplink.heal();
    wait_until("it has caught up", || last.keyway.metric("keyway_frozen", &[]) == 1.0);

    fleet.wait_until_whole();
    last.keyway.post("/unfreeze", json!({})).ok();
    last.keyway.operate("/moves", json!({"slots": [[0, 4095]], "to": "b"}));
    writers.wait_for_more(32);
    writers.audit(&mut first.keyway.client()).assert_unnoticed();
}

#[test]
fn an_endpoint_that_is_down_or_hangs_is_passed_over() {
    let (etcd, node, closed) = (Etcd::start(), Node::start(), Port::reserve());
    let hanging = Relay::to(&etcd.address());
    let urls =
        [closed.address(), hanging.address(), etcd.address()].map(|address| format!("http://{address}"));
    let keyway = Keyway::builder().shard("a", &node, &[]).config(format!("state.etcd = {urls:?}")).start();
    keyway.post("/freeze", json!({})).ok();
    hanging.stall(Flow::Replies);
    keyway.post("/unfreeze", json!({})).ok();
    wait_until("it still leads", || leads(&keyway));
    assert!(etcd.ctl(&["get", "/keyway/state/record"]).contains(r#""frozen":false"#));
}

#[test]
fn a_user_confined_to_the_prefix_works_over_tls_and_logs_in_again() {
    let (authority, port, node) = (Authority::generate(), Port::reserve(), Node::start());
    let identity = authority.issue();
    let [cert, key] = [&identity.cert, &identity.key].map(|path| path.to_str().unwrap());
    let url = format!("https://{}", port.address());
    let etcd = Etcd::start_also_on(&url, &["--cert-file", cert, "--key-file", key, "--bcrypt-cost", "4"]);
    for command in [
        "user add root:root-password",
        "user grant-role root root",
        "role add keyway",
        "role grant-permission keyway --prefix readwrite /prod/cache/",
        "user add proxy:pass-of-the-proxy",
        "user grant-role proxy keyway",
        "auth enable",
    ] {
        etcd.ctl(&command.split(' ').collect::<Vec<_>>());
    }
    let builder = Keyway::builder().shard("a", &node, &[]).config(format!(
        "[state]\netcd = [{url:?}]\nprefix = \"/prod/cache\"\nusername = \"proxy\"\ntls.ca = {:?}",
        authority.cert()
    ));
    let wrong = builder.clone().config("state.password = \"a-wrong-password\"").spawn();
    let keyway = builder.config("state.password = \"pass-of-the-proxy\"").start();
    keyway.post("/freeze", json!({})).ok();

    // This voids every token.
    etcd.ctl(&["--user", "root:root-password", "auth", "disable"]);
    etcd.ctl(&["auth", "enable"]);
    wait_until("changes work again", || keyway.post("/unfreeze", json!({})).status == 200);

    assert_eq!(wrong.wait_for_exit().code(), Some(1));
    assert!(wrong.log().contains("authentication failed"));
    assert!(!wrong.log().contains("a-wrong-password") && !keyway.log().contains("pass-of-the-proxy"));
}

#[test]
fn a_record_of_format_1_is_read_and_a_newer_one_left_untouched() {
    let (etcd, nodes) = (Etcd::start(), [(); 3].map(|()| Node::start()));
    let stored = (nodes.iter().zip(7000..))
        .fold(include_str!("../fixtures/state-1.json").to_owned(), |text, (node, port)| {
            text.replace(&format!("\"127.0.0.1:{port}\""), &format!("{:?}", node.address()))
        });
    let builder = on_etcd(Keyway::builder().shard("a", &nodes[1], &[]), &etcd.address());

    let newer = stored.replace(r#""format": 1"#, r#""format": 99"#);
    etcd.ctl(&["put", "/keyway/state/record", &newer]);
    let refused = builder.spawn();
    assert_eq!(refused.wait_for_exit().code(), Some(1));
    assert!(refused.log().contains("has format 99"));
    assert_eq!(etcd.ctl(&["get", "/keyway/state/record", "--print-value-only"]).trim(), newer.trim());

    etcd.ctl(&["put", "/keyway/state/record", &stored]);
    etcd.ctl(&["put", "/keyway/version", "31"]);
    let keyway = builder.start();
    assert_eq!(keyway.shard("c")["slots"], json!([[0, 99], [5461, 16383]]));
    assert_eq!(keyway.post("/unfreeze", json!({})).ok()["frozen"], false);
}

#[test]
fn an_etcd_that_has_gone_back_to_an_older_state_is_reported() {
    let (etcd, node) = (Etcd::start(), Node::start());
    let keyway = on_etcd(Keyway::builder().shard("a", &node, &[]), &etcd.address()).start();
    let keys = ["/keyway/state/record", "/keyway/version"];
    let older = keys.map(|key| etcd.ctl(&["get", key, "--print-value-only"]));
    wait_until("it is frozen", || keyway.post("/freeze", json!({})).status == 200);
    for (key, value) in keys.iter().zip(&older) {
        etcd.ctl(&["put", key, value.trim()]);
    }
    etcd.restart();
    wait_until("changes are refused with the reason", || {
        keyway.post("/unfreeze", json!({})).body.contains("holds an older state")
    });
    assert_eq!(keyway.metric("keyway_store_up", &[]), 0.0);
    keyway.client().ok("SET k v");
}

fn store_is_up(keyway: &Keyway) -> bool {
    keyway.metric("keyway_store_up", &[]) == 1.0
}

fn has_event(keyway: &Keyway, words: &str) -> bool {
    keyway.get("/events").to_string().contains(words)
}

fn revision(etcd: &Etcd) -> String {
    let answer: serde_json::Value = serde_json::from_str(&etcd.ctl(&["get", "x", "-w", "json"])).unwrap();
    answer["header"]["revision"].to_string()
}

/// A proxy on `endpoints`, once it leads.
fn leader_on(endpoints: &[String], node: &Node) -> Keyway {
    let urls: Vec<_> = endpoints.iter().map(|address| format!("http://{address}")).collect();
    let keyway = Keyway::builder().shard("a", node, &[]).config(format!("state.etcd = {urls:?}")).start();
    wait_until("it leads", || leads(&keyway));
    keyway
}

#[track_caller]
fn assert_keeps_its_lease(keyway: &Keyway) {
    let since = Instant::now();
    wait_until("a lease has gone by", || since.elapsed() > Duration::from_secs(4) || !leads(keyway));
    assert!(leads(keyway) && !has_event(keyway, "nothing can change"));
}

#[test]
fn an_idle_proxy_keeps_a_connection_for_its_renewals_and_adds_no_revision() {
    let (etcd, node) = (Etcd::start(), Node::start());
    let uplink = Relay::to(&etcd.address());
    let _keyway = leader_on(&[uplink.address()], &node);
    uplink.record();
    wait_until("it renews its lease", || uplink.has_seen("lease/keepalive"));
    let before = revision(&etcd);
    uplink.record();
    wait_until("it checks that etcd takes writes", || {
        // One is the watch's.
        assert!(uplink.connections() >= 2);
        uplink.has_seen("kv/txn")
    });
    assert_eq!(revision(&etcd), before);
}

#[test]
fn pooled_connections_that_die_in_silence_cost_neither_a_change_nor_the_lease() {
    let (etcd, node) = (Etcd::start(), Node::start());
    let uplink = Relay::to(&etcd.address());
    let keyway = leader_on(&[uplink.address()], &node);
    uplink.record();
    wait_until("it renews its lease", || uplink.has_seen("lease/keepalive"));
    uplink.stall_present(Flow::Both);
    keyway.post("/freeze", json!({})).ok();
    assert_keeps_its_lease(&keyway);
}

#[test]
fn a_member_whose_packets_are_dropped_costs_neither_a_change_nor_the_lease() {
    let network = Network::isolate();
    let (etcd, node) = (EtcdCluster::start(), Node::start());
    let keyway = leader_on(&etcd.members.iter().map(Etcd::address).collect::<Vec<_>>(), &node);
    network.cut(&keyway, &etcd.members[0]);
    keyway.post("/freeze", json!({})).ok();
    assert_keeps_its_lease(&keyway);
    network.cut(&keyway, &etcd);
    wait_until("it knows that it is cut off", || !store_is_up(&keyway));
}

#[test]
fn a_write_without_an_answer_is_read_back_and_not_sent_again() {
    let (etcd, node) = (Etcd::start(), Node::start());
    let uplinks = [(); 2].map(|()| Relay::to(&etcd.address()));
    let keyway = leader_on(&uplinks.each_ref().map(Relay::address), &node);
    uplinks.iter().for_each(Relay::record);
    uplinks[0].stall(Flow::Replies);
    assert_eq!(keyway.post("/freeze", json!({})).ok()["frozen"], true);
    let version_key = BASE64.encode("/keyway/version");
    assert_eq!(uplinks.iter().filter(|uplink| uplink.has_seen(&version_key)).count(), 1);
}

#[test]
fn a_full_etcd_is_reported_before_a_change_needs_it() {
    let (etcd, node) = (Etcd::start_with(&["--quota-backend-bytes", "1000000"]), Node::start());
    let keyway = leader_on(&[etcd.address()], &node);
    let put = json!({"key": BASE64.encode("ballast"), "value": BASE64.encode([0; 200_000])}).to_string();
    wait_until("etcd is full", || {
        http(&etcd.address(), "POST", "/v3/kv/put", &[], &put).unwrap().body.contains("space exceeded")
    });
    wait_until("the proxy says so", || !store_is_up(&keyway) && has_event(&keyway, "etcd is full"));
    let refused = keyway.post("/freeze", json!({}));
    assert!(refused.status == 503 && refused.body.contains("alarm disarm"), "{refused:?}");
    keyway.client().ok("SET k v");

    etcd.ctl(&["compact", "--physical", &revision(&etcd)]);
    etcd.ctl(&["defrag"]);
    etcd.ctl(&["alarm", "disarm"]);
    wait_until("the proxy finds room", || store_is_up(&keyway));
    keyway.post("/freeze", json!({})).ok();
}

#[test]
fn an_etcd_without_its_gateway_is_named_with_the_flag() {
    let (etcd, node) = (Etcd::start_with(&["--enable-grpc-gateway=false"]), Node::start());
    let keyway = on_etcd(Keyway::builder().shard("a", &node, &[]), &etcd.address()).spawn();
    assert_eq!(keyway.wait_for_exit().code(), Some(1));
    assert!(keyway.log().contains("--enable-grpc-gateway"), "{}", keyway.log());
}

#[test]
fn a_login_is_used_only_once_etcd_asks_for_it_and_lost_rights_are_reported() {
    let (etcd, node) = (Etcd::start_with(&["--bcrypt-cost", "4"]), Node::start());
    let builder = on_etcd(Keyway::builder().shard("a", &node, &[]), &etcd.address());
    let keyway = builder.config("state.username = 'proxy'\nstate.password = 'pw'").start();
    wait_until("it makes a change", || keyway.post("/freeze", json!({})).status == 200);
    assert_eq!(keyway.log().matches("etcd has authentication off").count(), 1);

    let ctl = |command: &str| etcd.ctl(&command.split(' ').collect::<Vec<_>>());
    for command in [
        "user add root:pw",
        "user grant-role root root",
        "role add keyway",
        "role grant-permission keyway --prefix readwrite /keyway/",
        "user add proxy:pw",
        "user grant-role proxy keyway",
        "auth enable",
    ] {
        ctl(command);
    }
    keyway.post("/unfreeze", json!({})).ok();

    ctl("--user root:pw role grant-permission keyway --prefix read /keyway/");
    wait_until("the proxy says what it lacks", || !store_is_up(&keyway) && has_event(&keyway, "readwrite"));
}

#[test]
fn a_proxy_is_cut_off_only_after_the_lease_that_etcd_granted() {
    // Leases then last at least 6 s.
    let (etcd, node) = (Etcd::start_with(&["--election-timeout", "4000"]), Node::start());
    let uplink = Relay::to(&etcd.address());
    let keyway = leader_on(&[uplink.address()], &node);
    uplink.refuse();
    assert_keeps_its_lease(&keyway);
    assert!(has_event(&keyway, "leases of 6s"));
    wait_until("it knows that it is cut off", || !store_is_up(&keyway));
}
