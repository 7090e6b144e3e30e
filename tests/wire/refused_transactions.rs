//! Nodes that refuse `MULTI`, `EXEC` or `SELECT`: nothing runs outside its transaction, or the client is told.

use crate::support::*;

/// With one worker, all clients share one link.
fn over(node: &NodeBuilder) -> Deployment {
    Deployment::over(Shard::start_many(1, 0, node), "workers = 1")
}

fn exec(client: &mut Client, commands: &[&str]) -> Reply {
    client.pipeline([&["MULTI"], commands, &["EXEC"]].concat()).pop().unwrap()
}

#[track_caller]
fn assert_discarded(reply: Reply, cause: &str) {
    assert!(reply.is_error_with("EXECABORT") && reply.is_error_with(cause), "{reply:?}");
}

#[test]
fn nothing_of_a_transaction_runs_on_a_node_that_refuses_multi_or_exec() {
    assert_nothing_runs_on(Server::UnderTest);
}

#[test]
fn mixed_servers_that_word_their_refusals_otherwise_run_nothing_either() {
    assert_nothing_runs_on(Server::Redis6);
}

fn assert_nothing_runs_on(server: Server) {
    for (config, cause) in [
        ("user default on nopass ~* &* +@all -@transaction", "NOPERM"),
        ("user default on nopass ~* &* +@all -multi", "NOPERM"),
        ("user default on nopass ~* &* +@all -exec", "NOPERM"),
        ("user default on nopass ~* &* +@all -exec -discard -command", "NOPERM"),
        ("user default on nopass ~* &* +@all -exec -discard", "NOPERM"),
        ("rename-command MULTI \"\"", "unknown command"),
        ("rename-command EXEC \"\"\nrename-command DISCARD \"\"", "unknown command"),
    ] {
        let site = over(&Node::builder().server(server).config(config));
        let mut client = site.client();
        assert_discarded(exec(&mut client, &["INCR k"]), cause);
        assert_discarded(exec(&mut client, &["SELECT 1", "INCR k"]), cause);
        assert_eq!(site.client().call("INCR k"), 1, "{config}");
        assert_eq!(site.shards[0].master.client().pipeline(["SELECT 1", "DBSIZE"])[1], 0, "{config}");
    }
}

#[test]
fn transactions_run_on_a_node_that_refuses_only_what_keyway_asks_it() {
    let site = over(&Node::builder().config("user default on nopass ~* &* +@all -discard -command"));
    assert_eq!(exec(&mut site.client(), &["INCR k"]), [1]);
}

#[test]
fn a_right_lost_under_an_open_link_is_reported_truthfully_and_can_be_granted_again() {
    let site = over(&Node::builder());
    let (mut client, node) = (site.client(), &site.shards[0].master);
    for (lost, value) in [("-multi", "2"), ("-@transaction", "4")] {
        wait_until("a transaction runs", || !exec(&mut client, &["INCR k"]).is_error());
        node.call(cmd!["ACL", "SETUSER", "default", lost]);
        let reply = exec(&mut client, &["INCR k"]);
        assert!(reply.is_error_with("outcome unknown") && reply.is_error_with("refused MULTI"), "{reply:?}");
        assert_discarded(exec(&mut client, &["INCR k"]), "NOPERM");
        assert_eq!(client.call("GET k"), value);
        node.call("ACL SETUSER default +@all");
    }
    wait_until("a transaction runs", || !exec(&mut client, &["INCR k"]).is_error());
    node.call("ACL SETUSER default -exec");
    assert_discarded(exec(&mut client, &["INCR k"]), "NOPERM");
    assert_eq!(client.call("GET k"), "5");
}

#[test]
fn a_refused_select_leaves_no_other_client_in_the_wrong_database() {
    let site = over(&Node::builder());
    let (mut client, node) = (site.client(), &site.shards[0].master);
    assert_eq!(exec(&mut client, &["INCR k"]), [1]);
    node.call("ACL SETUSER default -select");
    assert_discarded(exec(&mut client, &["INCR k", "SELECT 1", "INCR k"]), "NOPERM");

    // The way into the other database is open, and the way back is not.
    node.call("ACL SETUSER default -multi +select|1");
    assert!(exec(&mut client, &["SELECT 1", "INCR other"]).is_error());
    assert_eq!(site.client().call("INCR k"), 2);
    node.call("ACL SETUSER default +@all");
    let mut client = site.client();
    wait_until("a transaction runs", || !exec(&mut client, &["INCR k", "SELECT 2", "INCR k"]).is_error());
    assert_eq!(node.call("GET k"), "3");
}

#[test]
fn a_command_that_was_split_within_a_transaction_and_half_applied_is_not_called_discarded() {
    let site = crate::three_shards("clients.split_transactions = ['*']");
    site.shard("b").master.call("CONFIG SET maxmemory 1");
    let reply = exec(&mut site.client(), &["MSET a:3 1 b:3 1"]);
    assert!(reply[0].is_error_with("outcome unknown") && !reply[0].is_error_with("discarded"), "{reply:?}");
    assert_eq!(site.client().call("GET a:3"), "1");
}
