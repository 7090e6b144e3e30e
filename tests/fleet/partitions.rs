//! Proxies that are cut off from etcd or from nodes.

use std::time::Duration;

use serde_json::json;

use crate::fleet::*;
use crate::support::*;

/// One shard, whose nodes the proxies and the replicas all reach through relays.
struct Relayed {
    fleet: Fleet,
    relays: Vec<Relay>,
    nodes: Vec<Node>,
}

impl Relayed {
    /// The master comes first.
    fn start(config: &str) -> Relayed {
        let master = Node::start();
        let mut relays = vec![Relay::to(&master.address())];
        let following = Node::builder().config(format!("replicaof 127.0.0.1 {}", relays[0].port()));
        let nodes = vec![master, following.start(), following.start()];
        for replica in &nodes[1..] {
            relays.push(Relay::to(&replica.address()));
            wait_until("the replica has synced", || replica.info("master_link_status") == "up");
        }
        let replicas: Vec<_> = relays[1..].iter().map(Relay::address).collect();
        let builder = Keyway::builder().shard_at("a", &relays[0].address(), &replicas).config(config);
        Relayed { fleet: Fleet::start(3, builder), relays, nodes }
    }

    /// Leaves `member` and the master with each other and nothing else.
    fn strand_with_the_master(&self, member: &Member) {
        let id = id_of(&member.keyway);
        member.uplink.stall(Flow::Both);
        self.relays[1..].iter().for_each(|relay| relay.stall_only(&id));
        self.relays[0].stall_all_but(&id);
    }

    fn heal(&self) {
        self.relays
            .iter()
            .chain(self.fleet.members.iter().map(|member| &member.uplink))
            .for_each(Relay::heal);
        self.fleet.wait_until_whole();
    }

    fn wait_for_failover(&self, witness: &Keyway) {
        wait_until("a replica is promoted", || witness.master_of("a") != self.relays[0].address());
    }
}

#[test]
fn a_leader_cut_off_from_etcd_steps_down_and_another_finishes_its_move() {
    let shards = Shard::start_many(2, 1, &Node::builder());
    let fleet = Fleet::start(3, Keyway::builder().shards(&shards).config(REPLICATED));
    let [leader, second, third] = fleet.by_rank();
    let writers = Fleet::writers(fleet.proxies());
    let operation = begin_slow_move(&leader.keyway);

    leader.uplink.stall(Flow::Both);
    wait_until("another leads", || !leads(&leader.keyway) && (leads(&second.keyway) || leads(&third.keyway)));
    let refused = leader.keyway.post("/freeze", json!({}));
    assert!(refused.status == 503 && refused.body.contains("etcd"), "{refused:?}");
    second.keyway.finish(&operation);

    leader.uplink.heal();
    fleet.wait_until_whole();
    writers.wait_for_more(32);
    assert_moved(&leader.keyway, &shards);
    writers.audit(&mut third.keyway.client()).assert_nothing_lost();
}

#[test]
fn one_proxy_cut_off_from_a_master_starts_no_failover_even_if_it_leads() {
    let site = Relayed::start(REPLICATED);
    let [leader, second, third] = site.fleet.by_rank().map(|member| &member.keyway);
    let writers = Fleet::writers(site.fleet.proxies());

    site.relays[0].stall_only(&id_of(leader));
    let master = site.relays[0].address();
    wait_until("it misses the master", || leader.metric("keyway_node_up", &[("node", &master)]) == 0.0);
    holds_for(Duration::from_secs(2), "the others write to the same master", || {
        third.client().call(cmd!["INCR", "n"]).int() > 0 && second.master_of("a") == master
    });

    site.heal();
    writers.wait_for_more(32);
    assert_eq!(leader.metric("keyway_failovers_total", &[]), 0.0);
    writers.audit(&mut second.client()).assert_nothing_lost();
}

#[test]
fn a_master_stranded_with_the_leader_loses_no_replicated_write() {
    let site = Relayed::start(REPLICATED);
    let [stranded, second, _] = site.fleet.by_rank();
    let writers = Fleet::writers(site.fleet.proxies());

    site.strand_with_the_master(stranded);
    site.wait_for_failover(&second.keyway);
    assert_eq!(second.keyway.client().call(cmd!["SET", "after", 1]), "OK");

    site.heal();
    writers.wait_for_more(32);
    wait_until("the old master is a replica", || !site.nodes[0].is_master());
    writers.audit(&mut stranded.keyway.client()).assert_nothing_lost();
}

#[test]
fn a_proxy_stranded_with_a_master_stops_writing_to_it_under_async_too() {
    let site = Relayed::start("failover.down_after = \"1s\"\nfailover.hold = \"500ms\"");
    let [leader, _, stranded] = site.fleet.by_rank();
    let mut client = stranded.keyway.client();
    client.ok(cmd!["SET", "before", 1]);
    site.nodes[1..].iter().for_each(|replica| replica.wait_until_synced_with(&site.nodes[0]));

    site.strand_with_the_master(stranded);
    wait_until("it refuses writes", || client.call(cmd!["INCR", "doomed"]).is_error_with("CLUSTERDOWN"));
    site.wait_for_failover(&leader.keyway);
    assert!(client.call(cmd!["GET", "before"]).is_error_with("CLUSTERDOWN"));

    site.heal();
    wait_until("it serves the new master", || client.call(cmd!["GET", "before"]) == "1");
}

#[test]
fn a_proxy_that_serves_on_without_its_lease_is_fenced_by_the_next_move() {
    let shards = Shard::start_many(2, 0, &Node::builder());
    let fleet = Fleet::start(2, Keyway::builder().shards(&shards).config("failover.hold = \"2s\""));
    let [leader, outcast] = fleet.by_rank();
    let writers = Fleet::writers(fleet.proxies());

    outcast.uplink.refuse();
    wait_until("its lease has run out", || listed(&leader.keyway).len() == 1);
    writers.wait_for_more(32);
    leader.keyway.finish(&begin_slow_move(&leader.keyway));
    outcast.keyway.client().fails(cmd!["SET", outcast.keyway.key_on("a", "late"), 1], "CLUSTERDOWN");

    outcast.uplink.heal();
    writers.wait_for_more(32);
    assert_moved(&outcast.keyway, &shards);
    writers.audit(&mut leader.keyway.client()).assert_nothing_lost();
}

#[test]
fn a_leader_that_cannot_reach_a_shard_gives_way_to_one_that_can() {
    for is_master_dead in [false, true] {
        let site = Relayed::start(REPLICATED);
        let [leader, second, third] = site.fleet.by_rank().map(|member| &member.keyway);
        let id = id_of(leader);
        site.relays.iter().for_each(|relay| relay.stall_only(&id));
        if is_master_dead {
            site.nodes[0].kill();
        }
        wait_until("another leads", || !leads(leader) && (leads(second) || leads(third)));
        assert!(leader.get("/events").to_string().contains("gives up the lead"));
        if is_master_dead {
            site.wait_for_failover(second);
        }
    }
}

/// Three proxies on an etcd of three members, in a network that drops packets.
struct Site {
    proxies: Vec<Keyway>,
    shards: Vec<Shard>,
    etcd: EtcdCluster,
    network: Network,
}

impl Site {
    fn start(shards: usize, replicas: usize, config: &str) -> Site {
        let network = Network::isolate();
        let (etcd, shards) = (EtcdCluster::start(), Shard::start_many(shards, replicas, &Node::builder()));
        let builder = Keyway::builder().shards(&shards).config("workers = 1").config(etcd.config());
        let builder = builder.config(config);
        Site { proxies: (0..3).map(|_| builder.start()).collect(), shards, etcd, network }
    }

    /// Waits until the fleet is whole, and returns the leader, then the others.
    fn by_rank(&self) -> [&Keyway; 3] {
        wait_for("all have joined and one leads", || {
            let is_member = |proxy| listed(proxy).len() == 3 && proxy.metric("keyway_store_up", &[]) == 1.0;
            let (leaders, others): (Vec<_>, Vec<_>) = self.proxies.iter().partition(|proxy| leads(proxy));
            (leaders.len() == 1 && self.proxies.iter().all(is_member))
                .then(|| [leaders[0], others[0], others[1]])
        })
    }
}

#[test]
fn a_write_that_timed_out_on_one_proxy_does_not_overwrite_a_later_one_through_another() {
    let site = Site::start(1, 0, "failover.down_after = \"60s\"\nbackend.timeout = \"1s\"");
    let ([_, cut_off, other], master) = (site.by_rank(), &site.shards[0].master);
    let mut client = cut_off.client();
    client.ok("SET k first");

    site.network.cut(cut_off, master);
    client.fails("SET k old", "outcome unknown");
    other.client().ok("SET k new");
    // The proxy's CLIENT KILL races with the kernel's retransmission, and must not be what saves the value.
    master.call("ACL SETUSER default -client");
    site.network.heal();
    site.network.wait_for_retransmissions();
    assert_eq!(master.call("GET k"), "new");
}

#[test]
fn a_master_is_replaced_while_the_member_of_etcd_that_the_proxies_use_is_cut_off() {
    let site = Site::start(1, 2, REPLICATED);
    let [_, second, _] = site.by_rank();
    let writers = Fleet::writers(&site.proxies);

    // It still takes connections, and its watches stay open and silent.
    let first = &site.etcd.members[0];
    site.network.cut(first, &site.etcd.all_but(first));
    site.shards[0].master.kill();
    writers.wait_for_more(32);
    assert_ne!(second.master_of("a"), site.shards[0].master.address());
    writers.audit(&mut second.client()).assert_nothing_lost();
}

#[test]
fn a_fleet_finishes_a_move_though_one_member_of_etcd_drops_its_packets() {
    let site = Site::start(2, 0, "");
    let [leader, second, third] = site.by_rank();
    let writers = Fleet::writers(&site.proxies);
    let operation = begin_slow_move(leader);

    site.network.cut(&site.proxies, &site.etcd.members[0]);
    second.finish(&operation);
    writers.wait_for_more(32);
    assert_moved(third, &site.shards);
    writers.audit(&mut third.client()).assert_nothing_lost();
}

/// Its requests still arrive for a while, so etcd may store what the leader believes to have failed.
#[test]
fn a_leader_that_no_longer_hears_etcd_steps_down_and_another_finishes_its_move() {
    let site = Site::start(2, 0, "");
    let [leader, second, third] = site.by_rank();
    let writers = Fleet::writers(&site.proxies);
    let operation = begin_slow_move(leader);

    site.network.cut_one_way(&site.etcd, leader);
    wait_until("another leads", || !leads(leader) && (leads(second) || leads(third)));
    second.finish(&operation);

    site.network.heal();
    writers.wait_for_more(32);
    assert_moved(leader, &site.shards);
    writers.audit(&mut third.client()).assert_nothing_lost();
}
