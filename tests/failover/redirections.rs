//! What clients get from a shard whose master is no plain data node.

use std::io::Write;
use std::net::TcpListener;
use std::thread;

use crate::support::*;

const BRIEF: &str = "failover.hold = '300ms'";

fn clustered(bus: &Port) -> Node {
    Node::builder().config(format!("cluster-enabled yes\ncluster-port {}", bus.number())).start()
}

fn wait_for_cluster(node: &Node) {
    wait_until("the cluster is up", || node.call("CLUSTER INFO").text().contains("cluster_state:ok"));
}

#[test]
fn a_cluster_of_one_node_is_served_and_no_redirection_reaches_a_client_when_it_grows() {
    let buses = [Port::reserve(), Port::reserve()];
    let (node, other) = (clustered(&buses[0]), clustered(&buses[1]));
    node.call("CLUSTER ADDSLOTSRANGE 0 16383");
    node.call(cmd!["CLUSTER", "MEET", "127.0.0.1", other.port(), buses[1].number()]);
    wait_for_cluster(&node);
    let keyway = Keyway::builder().shard("a", &node, &[]).config(BRIEF).start();
    let mut client = keyway.client();
    client.ok("SET here 1");

    let (slot, id) = (node.call("CLUSTER KEYSLOT away").int(), other.call("CLUSTER MYID").text());
    let named = format!("{} is in cluster mode", node.address());
    // The first leads to ASK, and the second to MOVED.
    for change in ["MIGRATING", "NODE"] {
        wait_until("the slot changes", || node.call(cmd!["CLUSTER", "SETSLOT", slot, change, id]) == "OK");
        for request in ["GET away", "SET away 1", "BLPOP away 1", "EVAL return 1 away", "MGET away away"] {
            client.fails(request, &named);
        }
        let replies = client.pipeline(["MULTI", "SET away 1", "EXEC"]);
        assert!(replies[2].is_error_with(&named), "{replies:?}");
    }
    keyway.client().fails("SSUBSCRIBE away", &named);
    assert_eq!(client.call("GET here"), "1");
}

#[test]
fn a_scripts_own_error_is_not_taken_for_a_redirection() {
    let site = Deployment::start(1, 0, "");
    site.client().fails(["EVAL", "return redis.error_reply('MOVED house')", "1", "k"], "MOVED house");
}

#[test]
fn a_request_for_a_server_of_another_kind_gets_an_error_that_names_it() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        let answer = |mut peer: std::net::TcpStream| peer.write_all(b"HTTP/1.1 400\r\n\r\n").map(|()| peer);
        // The connections stay open, so that the answer is all that keyway has to go by.
        listener.incoming().flatten().take(500).map(answer).collect::<Vec<_>>()
    });
    let plain = Node::start();
    let builder = Keyway::builder().shard("a", &plain, &[]).shard_at("b", &address, &[]);
    let keyway = builder.config(BRIEF).arg("--reclaim-nodes").start();
    let error = keyway.client().fails(["GET", &keyway.key_on("b", "k")], "does not speak RESP");
    assert!(error.contains(&address), "{error}");
}
