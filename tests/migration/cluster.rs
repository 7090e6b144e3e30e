//! Serving a Redis Cluster's masters, following what the cluster does, and leaving it.

use std::fs;
use std::time::Duration;

use serde_json::json;

use crate::support::*;

/// Waits out anything that a test does to a cluster.
const PATIENT: &str = "failover.hold = '50s'";

fn import(args: &[&str]) -> Finished {
    run(keyway_command().env_remove("REDISCLI_AUTH").arg("import-cluster").args(args))
}

/// The imported config, on the harness's own port.
fn serving(imported: &str) -> KeywayBuilder {
    let mut config: toml::Table = imported.parse().unwrap();
    config.remove("listen");
    Keyway::builder().config(config.to_string())
}

fn key_in(slot: u16) -> String {
    (0..).map(|number| format!("k{number}")).find(|key| slot_of(key) == slot).unwrap()
}

#[track_caller]
fn assert_fails(finished: Finished, reason: &str) {
    assert!(finished.code == Some(1) && finished.stderr.contains(reason), "{}", finished.stderr);
}

#[track_caller]
fn assert_is_served_across_slots(client: &mut Client) {
    let keys: Vec<_> = (0..300).map(|number| format!("wide:{number}")).collect();
    let pairs: Vec<_> = keys.iter().map(|key| format!("{key} {key}")).collect();
    client.ok(format!("MSET {}", pairs.join(" ")));
    assert_eq!(client.ok(format!("MGET {}", keys.join(" "))).texts(), keys);
    assert_eq!(client.call(format!("EXISTS {} missing wide:0", keys.join(" "))), 301);
    assert_eq!(client.call(format!("DEL {}", keys.join(" "))), 300);
    client.fails("RENAME a b", "hash tag");
    let replies = client.pipeline(["MULTI", "SET a 1", "SET b 2", "EXEC"]);
    assert!(replies[3].is_error_with("hash tag"), "{replies:?}");
}

/// Each message is followed by another, so that a repeat would show.
#[track_caller]
fn assert_messages_come_once(connect: &impl Fn() -> Client, publishers: &mut [Client]) {
    let (mut plain, mut sharded) = (connect(), connect());
    plain.ok("SUBSCRIBE news");
    for (number, publisher) in publishers.iter_mut().enumerate() {
        publisher.ok(cmd!["PUBLISH", "news", number]);
        assert_eq!(plain.reply().texts()[2], number.to_string());
    }
    for channel in ["one", "two", "three", "four"] {
        assert_eq!(sharded.ok(["SSUBSCRIBE", channel]).items()[0], "ssubscribe");
        connect().ok(["SPUBLISH", channel, "text"]);
        assert_eq!(sharded.reply().texts(), ["smessage", channel, "text"]);
    }
    assert!(plain.is_silent_for(Duration::from_millis(100)));
}

#[test]
fn the_guide_leads_from_an_uneven_cluster_to_plain_shards_with_no_failed_request() {
    let node = Node::builder().config("user app on >secret ~* &* +@all -psync -sync -migrate");
    let mut cluster = Cluster::start(&node, &[&[0..=99, 9000..=9999], &[100..=8999], &[10_000..=16_383]]);
    let replica = cluster.add_node();
    let plain = node.config("masterauth secret\nmasteruser sync\nuser sync on >secret +@all");
    let [a, spare, b] = [(); 3].map(|()| plain.start());
    cluster.replicate(replica, 1);
    cluster.wait_until_up();

    let (admin, secrets) = (Port::reserve(), scratch_dir());
    let secret = secrets.path().join("secret");
    fs::write(&secret, "secret\r\n").unwrap();
    let mut guide = Guide::open_for("from-cluster.md", &admin.address())
        .address("10.0.0.1:6379", &cluster.nodes[replica].address())
        .address("10.0.1.1:6379", &a.address())
        .address("10.0.2.1:6379", &spare.address())
        .address("10.0.1.2:6379", &b.address())
        .replace("/run/secrets/redis", secret.to_str().unwrap());
    guide.run("Import the cluster");
    let imported = fs::read_to_string(guide.dir().join("proxy.toml")).unwrap();
    assert!(imported.contains("slots = \"0-99,9000-9999\"") && imported.contains("cross_shard = \"refuse\""));
    let settings = "clients.split_transactions = ['split:*']\nbackend.read_from = 'replica'";
    let keyway = serving(&imported).config(PATIENT).config(settings).start();
    guide.switch_to(&keyway);
    let address = keyway.address();
    let try_connect = move || {
        let mut client = Client::try_connect(&address).ok()?;
        client.try_call("AUTH app secret").ok().map(|_| client)
    };
    let connect = || try_connect().unwrap();
    let keys = |writer| (0..16).map(|key| format!("audit:{writer}:{key}")).collect();
    let writers = Writers::connecting((0..2).map(|writer| (try_connect.clone(), keys(writer))));
    writers.set_pause(Duration::from_millis(10));

    let (mut client, own) = (connect(), key_in(100));
    cluster.nodes[1].call(["SET", &own, "direct", "EX", "1000"]);
    assert_eq!(client.call(["GET", &own]), "direct");
    assert_is_served_across_slots(&mut client);
    wait_until("there is only database 0", || connect().call("SELECT 1").is_error());
    client.send("MULTI");
    client.send_all((0..20).map(|number| format!("INCR split:{number}")));
    client.send("EXEC");
    assert!(client.replies(22)[21].items().iter().all(|count| *count == 1));
    let mut publishers: Vec<_> = cluster.nodes.iter().map(Node::client).chain([connect()]).collect();
    assert_messages_come_once(&connect, &mut publishers);
    let mut waiting = connect();
    waiting.ok(["APPEND", &own, "!"]);
    assert_eq!(waiting.call("WAIT 1 0"), 1);
    assert_eq!(cluster.nodes[replica].client().pipeline(["READONLY", &format!("GET {own}")])[1], "direct!");

    wait_until("all are healthy", || {
        keyway.get("/nodes").as_array().unwrap().iter().all(|node| node["healthy"] == true)
    });
    assert_eq!(keyway.get("/topology")["format"], 2);
    assert!(!keyway.cli(&["status"]).success().contains("--cross-shard atomic"));
    keyway.cli(&["backup", secrets.path().join("backup").to_str().unwrap()]).success();
    for refused in [
        "placement --cross-shard atomic",
        "placement ketama",
        "move 0 --to cluster-2",
        "shard remove cluster-1",
        "switchover cluster-2",
    ] {
        assert_fails(keyway.cli(&refused.split(' ').collect::<Vec<_>>()), "Redis Cluster");
    }

    cluster.nodes[replica].call("CLUSTER FAILOVER");
    wait_until("keyway follows", || keyway.master_of("cluster-2") == cluster.nodes[replica].address());
    writers.wait_for_more(32);

    let fill = |number| [format!("SET text:{number} {number}"), format!("HSET hash:{number} field {number}")];
    assert!(!client.pipeline((0..300).flat_map(fill)).iter().any(Reply::is_error));
    let plan = keyway.cli(&["shard", "add", "b", &b.address(), "--dry-run"]).success();
    assert!(plan.contains("has clients that bypass keyway"), "{plan}");
    drop(publishers);
    guide.run("Move the keys");
    guide.run("Lift the cluster's limits");
    writers.wait_for_more(32);
    writers.audit(&mut client).assert_unnoticed();
    let read = |number| [format!("GET text:{number}"), format!("HGET hash:{number} field")];
    let replies = client.pipeline((0..300).flat_map(read));
    assert!(replies.iter().zip(0..).all(|(reply, at)| reply.text() == (at / 2).to_string()));
    assert!(client.call(["TTL", &own]).int() > 0);
    wait_until("all databases are there", || client.call("SELECT 1") == "OK");
    wait_until("the cluster is empty", || cluster.nodes.iter().all(|node| node.call("DBSIZE") == 0));
}

#[test]
fn a_reshard_and_a_failover_by_the_cluster_are_followed_and_a_stuck_slot_is_named() {
    let moving = ["audit:0:0", "audit:0:1", "audit:1:0"].map(slot_of);
    let lone = moving[0];
    let masters: [&[_]; 3] = [&[0..=0], &[1..=lone - 1, lone + 1..=16_383], &[lone..=lone]];
    let mut cluster = Cluster::start(&Node::builder(), &masters);
    let [newcomer, replica] = [(); 2].map(|()| cluster.add_node());
    cluster.wait_until_up();
    let imported = import(&[&cluster.nodes[0].address()]).success();
    let keyway = serving(&imported).config(PATIENT).start();
    let (writers, mut client) = (Writers::start(&keyway.address(), 2), keyway.client());
    writers.set_pause(Duration::from_millis(10));
    writers.wait_for_more(32);

    let mut blocked = keyway.client();
    blocked.send("BLPOP {audit:0:1}queue 0");
    for (slot, from, to) in [(moving[1], 1, 0), (moving[2], 1, newcomer), (lone, 2, 0)] {
        cluster.begin_slot_move(slot, from, to);
        let key = format!("{{{}}}new", key_in(slot));
        client.send_all(["MULTI", &format!("INCR {key}"), "EXEC", &format!("MGET {key} other")]);
        assert_eq!(client.replies(2)[1], "QUEUED");
        assert!(client.is_silent_for(Duration::from_millis(100)));
        cluster.end_slot_move(slot, from, to);
        let replies = client.replies(2);
        assert!(replies[0].items()[0] == 1 && replies[1].items()[0] == "1", "{replies:?}");
        assert_eq!(keyway.master_of(&keyway.locate(&key)), cluster.nodes[to].address());
    }
    client.ok("RPUSH {audit:0:1}queue job");
    assert_eq!(blocked.reply().texts()[1], "job");
    assert_eq!(keyway.get("/topology")["shards"].as_array().unwrap().len(), 3);
    writers.wait_for_more(32);
    writers.audit(&mut client).assert_unnoticed();

    // The keys of a slot that is half moved look deleted on their old master.
    let (plain, key) = (Node::start(), key_in(500));
    client.ok(["SET", &key, "kept"]);
    keyway.cli(&["shard", "add", "plain", &plain.address(), "--weight", "0"]).success();
    cluster.begin_slot_move(500, 1, 0);
    assert_fails(keyway.cli(&["move", "500", "--to", "plain"]), "the cluster is being resharded");
    assert_fails(import(&[&cluster.nodes[0].address()]), "is moving slot 500");
    keyway.reload("failover.hold = '200ms'");
    keyway.wait_for_log("reloaded");
    client.fails(["GET", &key], "its cluster is still moving slot 500");
    cluster.end_slot_move(500, 1, 0);
    keyway.reload(PATIENT);
    wait_until("the key is found", || client.call(["GET", &key]) == "kept");

    cluster.replicate(replica, 1);
    let own = key_in(600);
    client.ok(["SET", &own, "kept"]);
    cluster.nodes[replica].wait_until_synced_with(&cluster.nodes[1]);
    wait_until("the replica is listed", || {
        keyway.shard("cluster-2")["replicas"] == json!([cluster.nodes[replica].address()])
    });
    cluster.nodes.iter().for_each(|node| drop(node.call("CONFIG SET cluster-node-timeout 1000")));
    cluster.nodes[1].kill();
    assert_eq!(client.call(["GET", &own]), "kept");
    assert_eq!(keyway.master_of("cluster-2"), cluster.nodes[replica].address());
    assert_eq!(cluster.nodes[replica].calls_of("replicaof"), 0);
}

#[test]
fn a_cluster_of_one_master_is_imported_with_its_login_and_tls_or_the_obstacle_is_named() {
    let (authority, port) = (Authority::generate(), Port::reserve());
    let identity = authority.issue();
    let node =
        Node::builder().password("se${c}ret").tls(&port, &identity, &authority).config("tls-cluster yes");
    let cluster = Cluster::start(&node, &[&[1..=16_383]]);
    let (ca, cert, key) = (authority.cert(), &identity.cert, &identity.key);
    let [ca, cert, key] = [&ca, cert, key].map(|path| path.to_str().unwrap());
    let address = port.address();
    let over_tls = [&*address, "--cacert", ca, "--cert", cert, "--key", key];
    let whole = [&over_tls[..], &["--password", "se${c}ret"]].concat();
    assert_fails(import(&[&address]), "add --tls");
    assert_fails(import(&over_tls), "--password");
    assert_fails(import(&whole), "no master of the cluster has slot 0");
    assert_fails(import(&[&Node::start().address()]), "is not in cluster mode");

    cluster.nodes[0].call("CLUSTER ADDSLOTS 0");
    let builder = serving(&import(&whole).success());
    for (setting, reason) in
        [("placement.cross_shard = 'atomic'", "cannot be"), ("[[pin]]\nname = 'p'", "no pin")]
    {
        let refused = builder.clone().config(setting).spawn();
        assert_eq!(refused.wait_for_exit().code(), Some(1));
        assert!(refused.log().contains(reason) && refused.log().contains("Redis Cluster"));
    }
    let keyway = builder.config(PATIENT).start();
    let mut client = keyway.client();
    client.fails("GET k", "NOAUTH");
    client.ok(["AUTH", "se${c}ret"]);
    assert_is_served_across_slots(&mut client);
}

#[test]
fn slots_in_the_config_seed_an_uneven_map_and_must_each_have_one_owner() {
    let [a, b] = [(); 2].map(|()| Node::start());
    let with = |first: &str, second: &str| {
        let shard = |name, node: &Node, slots| {
            format!("[[shard]]\nname = '{name}'\nmaster = '{}'\n{slots}\n", node.address())
        };
        Keyway::builder().config(shard("a", &a, first) + &shard("b", &b, second))
    };
    for (second, reason) in [
        ("", "give it for every shard"),
        ("slots = '99-16383'", "slot 99 is an earlier shard's"),
        ("slots = '101-16383'", "no shard has slot 100"),
        ("slots = '100-16384'", "0 to 16383"),
        ("slots = '16383-100'", "ends before it starts"),
    ] {
        let refused = with("slots = '0-99'", second).spawn();
        assert_eq!(refused.wait_for_exit().code(), Some(1));
        assert!(refused.log().contains(reason), "{}", refused.log());
    }
    let keyway = with("slots = ' 0 - 99, 200,'", "slots = ['100-199', 201, '202-16383']").start();
    assert_eq!(keyway.shard("a")["slots"], json!([[0, 99], [200, 200]]));
    assert_eq!(keyway.get("/topology")["cross_shard"], "atomic");
}
