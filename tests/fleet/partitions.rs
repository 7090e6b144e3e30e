use std::time::Duration;

use serde_json::json;

use crate::fleet::*;
use crate::support::*;

/// One shard, whose nodes the proxies and the replicas all reach through relays.
struct Network {
    fleet: Fleet,
    relays: Vec<Relay>,
    nodes: Vec<Node>,
}

impl Network {
    /// The master comes first.
    fn start(config: &str) -> Network {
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
        Network { fleet: Fleet::start(3, builder), relays, nodes }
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
    let network = Network::start(REPLICATED);
    let [leader, second, third] = network.fleet.by_rank().map(|member| &member.keyway);
    let writers = Fleet::writers(network.fleet.proxies());

    network.relays[0].stall_only(&id_of(leader));
    let master = network.relays[0].address();
    wait_until("it misses the master", || leader.metric("keyway_node_up", &[("node", &master)]) == 0.0);
    holds_for(Duration::from_secs(2), "the others write to the same master", || {
        third.client().call(cmd!["INCR", "n"]).int() > 0 && second.master_of("a") == master
    });

    network.heal();
    writers.wait_for_more(32);
    assert_eq!(leader.metric("keyway_failovers_total", &[]), 0.0);
    writers.audit(&mut second.client()).assert_nothing_lost();
}

#[test]
fn a_master_stranded_with_the_leader_loses_no_replicated_write() {
    let network = Network::start(REPLICATED);
    let [stranded, second, _] = network.fleet.by_rank();
    let writers = Fleet::writers(network.fleet.proxies());

    network.strand_with_the_master(stranded);
    network.wait_for_failover(&second.keyway);
    assert_eq!(second.keyway.client().call(cmd!["SET", "after", 1]), "OK");

    network.heal();
    writers.wait_for_more(32);
    wait_until("the old master is a replica", || !network.nodes[0].is_master());
    writers.audit(&mut stranded.keyway.client()).assert_nothing_lost();
}

#[test]
fn a_proxy_stranded_with_a_master_stops_writing_to_it_under_async_too() {
    let network = Network::start("failover.down_after = \"1s\"\nfailover.hold = \"500ms\"");
    let [leader, _, stranded] = network.fleet.by_rank();
    let mut client = stranded.keyway.client();
    client.ok(cmd!["SET", "before", 1]);
    network.nodes[1..].iter().for_each(|replica| replica.wait_until_synced_with(&network.nodes[0]));

    network.strand_with_the_master(stranded);
    wait_until("it refuses writes", || client.call(cmd!["INCR", "doomed"]).is_error_with("CLUSTERDOWN"));
    network.wait_for_failover(&leader.keyway);
    assert!(client.call(cmd!["GET", "before"]).is_error_with("CLUSTERDOWN"));

    network.heal();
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
        let network = Network::start(REPLICATED);
        let [leader, second, third] = network.fleet.by_rank().map(|member| &member.keyway);
        let id = id_of(leader);
        network.relays.iter().for_each(|relay| relay.stall_only(&id));
        if is_master_dead {
            network.nodes[0].kill();
        }
        wait_until("another leads", || !leads(leader) && (leads(second) || leads(third)));
        assert!(leader.get("/events").to_string().contains("gives up the lead"));
        if is_master_dead {
            network.wait_for_failover(second);
        }
    }
}
