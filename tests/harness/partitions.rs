//! Each promise of `Network`, by the best mechanism that the machine allows and by relays.

use std::time::Duration;

use crate::support::*;

const A_WHILE: Duration = Duration::from_millis(400);

fn by_each_mechanism(test: impl Fn(&Network)) {
    test(&Network::isolate());
    test(&Network::of_relays());
}

#[test]
fn a_cut_silences_present_and_new_connections_of_two_parties_alone() {
    by_each_mechanism(|network| {
        let master = Node::start();
        let [linked, bystander] = [(); 2].map(|()| Node::replica_of(&master));
        let newcomer = Node::start();
        network.cut(&master, &[&linked, &newcomer]);
        newcomer.call(format!("REPLICAOF 127.0.0.1 {}", master.port()));
        Client::connect(&master.address()).ok("SET k 1");
        wait_until("the bystander has the write", || bystander.call("GET k") == "1");
        holds_for(A_WHILE, "nothing arrives and nothing is reset", || {
            linked.call("GET k").is_nil() && linked.follows(&master) && !newcomer.follows(&master)
        });

        network.heal_between(&linked, &master);
        wait_until("the write is sent again", || linked.call("GET k") == "1");
        assert!(!newcomer.follows(&master));
        network.heal();
        wait_until("the newcomer has the write", || newcomer.call("GET k") == "1");
    });
}

#[test]
fn a_cut_one_way_lets_the_other_direction_pass() {
    by_each_mechanism(|network| {
        let (source, target) = (Node::start(), Node::start());
        // Redis keeps this connection for the next MIGRATE.
        source.call("SET first 1");
        source.call(cmd!["MIGRATE", "127.0.0.1", target.port(), "first", 0, 60_000]);
        network.cut_one_way(&target, &source);
        source.call("SET second 1");
        source.client().fails(cmd!["MIGRATE", "127.0.0.1", target.port(), "second", 0, 400], "IOERR");
        wait_until("the request has arrived", || target.call("GET second") == "1");
    });
}

#[test]
fn a_closed_socket_sends_its_request_again_after_the_cut() {
    by_each_mechanism(|network| {
        let (source, target) = (Node::start(), Node::start());
        source.call("MSET first 1 late 1");
        source.call(cmd!["MIGRATE", "127.0.0.1", target.port(), "first", 0, 60_000]);
        network.cut_one_way(&source, &target);
        // Redis closes the connection when MIGRATE times out.
        source.client().fails(cmd!["MIGRATE", "127.0.0.1", target.port(), "late", 0, 400], "IOERR");
        holds_for(A_WHILE, "the request is dropped", || target.call("GET late").is_nil());
        network.heal();
        network.wait_for_retransmissions();
        assert_eq!(target.call("GET late"), "1");
    });
}

#[test]
fn a_cut_outlasts_a_restart() {
    by_each_mechanism(|network| {
        let master = Node::start();
        let replica = Node::replica_of(&master);
        network.cut(&master, &replica);
        replica.restart();
        holds_for(A_WHILE, "the replica has no link", || !replica.follows(&master));
        master.kill();
        assert!(Client::try_connect(&master.address()).is_err());
        master.restart();
        network.heal();
        wait_until("the replica has a link", || replica.follows(&master));
    });
}

#[test]
fn an_etcd_of_three_elects_another_leader_when_its_own_is_cut_off() {
    by_each_mechanism(|network| {
        let etcd = EtcdCluster::start();
        let leader = etcd.leader();
        let others = etcd.all_but(leader);
        network.cut(leader, &others);
        wait_until("another leads", || others.iter().any(|member| member.leads()));
        others[0].ctl(&["put", "k", "v"]);
        assert_eq!(leader.ctl(&["get", "k", "--consistency", "s"]), "");
        network.heal();
        wait_until("it has caught up", || leader.ctl(&["get", "k", "--consistency", "s"]) == "k\nv\n");
    });
}

#[test]
fn a_namespace_hides_its_servers_and_gives_the_thread_back() {
    let outside = Node::start();
    let network = Network::isolate();
    let is_hidden = Client::try_connect(&outside.address()).is_err();
    assert_eq!(is_hidden, network.mechanism() == Mechanism::Namespace);
    drop(network);
    assert_eq!(outside.call("PING"), "PONG");
}
