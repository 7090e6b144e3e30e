//! One client's large request, large reply or endless script costs the others nothing but what it
//! would on connections of their own.

use crate::support::*;
use crate::{A_MOMENT, SPREAD, sizes, wait_for_blocked};

const INVALID_BULK: &str = "ERR Protocol error: invalid bulk length";
const ENDLESS: &str = "while true do end";

fn site_of(shards: usize, node: &str, config: &str) -> Deployment {
    let shards = Shard::start_many(shards, 0, &Node::builder().config(node));
    Deployment::over(shards, &format!("workers = 1\n{config}"))
}

fn two_megabytes() -> String {
    "x".repeat(2 << 20)
}

/// Runs `work` while other clients write, none of which may see an error.
#[track_caller]
fn beside_writers(site: &Deployment, work: impl Fn()) {
    let writers = Writers::start(&site.keyway.address(), 4);
    for _ in 0..3 {
        writers.wait_for_more(8);
        work();
    }
    let audit = writers.audit(&mut site.client());
    audit.assert_nothing_lost();
    assert_eq!((audit.disconnects, audit.errors.len()), (0, 0), "{:?}", audit.errors);
}

/// The replies to a pipeline that ends its connection.
fn until_closed(site: &Deployment, requests: impl IntoIterator<Item = impl Request>) -> Vec<Reply> {
    let mut client = site.client();
    client.send_all(requests);
    client.replies_until_closed()
}

#[test]
fn a_value_above_proto_max_bulk_len_fails_its_sender_alone_even_if_the_limit_is_unknown() {
    let large = two_megabytes();
    for rights in ["", "rename-command CONFIG \"\""] {
        let site = site_of(1, &format!("proto-max-bulk-len 1mb\n{rights}"), "");
        beside_writers(&site, || {
            let replies = until_closed(&site, [cmd!["PING"], cmd!["SET", "k", large], cmd!["SET", "k", 1]]);
            assert!(replies.len() == 2 && replies[1].error() == INVALID_BULK, "{replies:?}");
            for pipeline in [
                vec![cmd!["MULTI"], cmd!["SET", "k", 1], cmd!["SET", "k", large], cmd!["EXEC"]],
                vec![cmd!["GET", large]],
                vec![cmd!["EVAL", "return 1", 1, "k", large]],
                vec![cmd!["PUBLISH", "news", large]],
                vec![cmd!["SUBSCRIBE", large]],
            ] {
                assert_eq!(until_closed(&site, pipeline).last().unwrap().error(), INVALID_BULK);
            }
        });
        assert!(site.client().call("GET k").is_nil());
    }
}

#[test]
fn a_split_write_with_a_value_that_is_too_large_is_applied_nowhere() {
    let (site, large) = (site_of(3, "proto-max-bulk-len 1mb", ""), two_megabytes());
    wait_until("keyway knows the limit, and refuses what it would only queue", || {
        let mut client = site.client();
        client.ok("MULTI");
        client.call(cmd!["SET", "k", large]).is_error_with(INVALID_BULK)
    });
    let replies = until_closed(&site, [cmd!["MSET", "a:3", 1, "b:3", large, "c:3", 1]]);
    assert_eq!(replies[0].error(), INVALID_BULK);
    assert_eq!(sizes(&site), [0, 0, 0]);

    let allowed = "x".repeat(1 << 20);
    let mut client = site.client();
    client.ok(cmd!["MSET", "a:3", allowed, "b:3", allowed, "c:3", 1]);
    assert_eq!(client.call("STRLEN b:3"), 1 << 20);
}

#[test]
fn a_request_above_the_query_buffer_limit_closes_its_senders_connection_alone() {
    let (site, large) = (site_of(1, "client-query-buffer-limit 1mb", ""), two_megabytes());
    let is_closed = || site.client().try_call(cmd!["SET", "k", large]).is_err();
    wait_until("keyway knows the limit", is_closed);
    beside_writers(&site, || assert!(is_closed()));
}

#[test]
fn a_reply_above_the_nodes_output_limit_fails_its_reader_alone() {
    let site = site_of(1, "client-output-buffer-limit normal 1mb 0 0", "");
    let mut client = site.client();
    client.ok(cmd!["SET", "large", two_megabytes()]);
    wait_until("reads have a link of their own", || {
        client.call("GET k").is_nil() && site.shards[0].master.call("CLIENT LIST").text().contains(":reads-")
    });
    beside_writers(&site, || {
        // Valkey lets this reply pass.
        let reply = site.client().call("GET large");
        assert!(reply.is_error_with("closed the connection") || reply.bytes().len() == 2 << 20);
    });
    assert_eq!(client.pipeline(["SET k 1", "GET k", "SET k 2", "GET k"]), ["OK", "1", "OK", "2"]);
}

#[test]
fn during_an_endless_script_all_get_busy_until_it_is_killed() {
    let site = site_of(3, "lua-time-limit 300", "backend.timeout = '2s'");
    let node = &site.shard("b").master;
    let [mut stuck, mut writer, mut reader, mut blocked] = [(); 4].map(|()| site.client());
    blocked.send("BLPOP {b:3}:jobs 0");
    wait_for_blocked(node, 1);
    stuck.send(["EVAL", ENDLESS, "1", "b:3"]);
    let mut acknowledged = 0;
    let error = wait_for("the script runs", || {
        reader.send("GET b:7");
        let (read, write) = (reader.reply(), writer.call("INCR b:7"));
        assert!(!read.is_error() || read.error().starts_with("BUSY"), "{read:?}");
        acknowledged += i64::from(!write.is_error());
        write.is_error().then(|| write.error().to_owned())
    });
    assert!(error.starts_with("BUSY"), "{error}");

    site.client().fails("BLPOP b:3 0", "BUSY");
    site.client().resp3().fails("GET b:3", "BUSY");
    site.client().fails("WAIT 1 0", "BUSY");
    site.client().fails("MSET a:3 1 b:3 1 c:3 1", "BUSY");
    let error = site.client().pipeline(["MULTI", "INCR b:7", "EXEC"])[2].error().to_owned();
    assert!(error.starts_with("EXECABORT Transaction discarded because of: BUSY"), "{error}");
    assert!(site.client().call("GET a:3").is_nil());
    assert!(stuck.is_silent_for(A_MOMENT * 11), "the script outlasts the timeout");

    assert_eq!(site.client().call("SCRIPT KILL"), "OK");
    assert!(stuck.reply().is_error_with("killed"));
    assert_eq!(writer.call("INCR b:7"), acknowledged + 1);
    writer.ok("RPUSH {b:3}:jobs one");
    assert_eq!(blocked.reply()[1], "one");
}

#[test]
fn a_known_script_that_turns_endless_holds_up_no_later_request() {
    let site = site_of(3, "lua-time-limit 500", "");
    let script = "while ARGV[1] == 'spin' do end";
    let mut stuck = site.client();
    for key in SPREAD.repeat(3) {
        stuck.ok(["EVAL", script, "1", key, "end"]);
    }
    stuck.send(["EVAL", script, "1", "b:3", "spin"]);
    wait_until("the node is busy", || site.shard("b").master.client().call("PING").is_error_with("BUSY"));
    site.client().fails("INCR b:7", "BUSY");
    assert_eq!(site.client().call("SCRIPT KILL"), "OK");
    assert!(stuck.reply().is_error_with("killed"));
    assert_eq!(stuck.call("INCR b:7"), 1);
}

#[test]
fn a_busy_master_refuses_a_replicated_write_with_busy() {
    let shards = Shard::start_many(1, 1, &Node::builder().config("lua-time-limit 100"));
    let site = Deployment::over(shards, "workers = 1\nfailover.durability = 'replicated'");
    let (mut client, mut stuck) = (site.client(), site.client());
    client.ok("SET k 1");
    stuck.send(["EVAL", ENDLESS, "1", "k"]);
    wait_until("the node is busy", || site.shards[0].master.client().call("PING").is_error_with("BUSY"));
    client.fails("SET k 2", "BUSY");
    assert_eq!(client.call("SCRIPT KILL"), "OK");
    assert!(stuck.reply().is_error_with("killed"));
}

#[test]
fn requests_behind_their_clients_own_long_script_run_when_it_is_killed() {
    let shards = Shard::start_many(1, 0, &Node::builder().config("lua-time-limit 10"));
    let site = Deployment::over(shards, "");
    let (mut client, mut stuck) = (site.client(), site.client());
    for _ in 0..5 {
        stuck.send_all([&["EVAL", ENDLESS, "1", "k"][..], &["PING"], &["GET", "k"]]);
        wait_until("the node is busy", || site.shards[0].master.client().call("PING").is_error_with("BUSY"));
        client.fails("GET k", "BUSY");
        assert_eq!(client.call("SCRIPT KILL"), "OK");
        assert!(stuck.reply().is_error_with("killed"));
        assert!(stuck.reply() == "PONG" && stuck.reply().is_nil());
    }
}

#[test]
fn time_behind_slow_scripts_does_not_count_against_the_hold() {
    let site = site_of(1, "", "failover = { hold = '300ms', down_after = '10m' }");
    let mut clients = [(); 12].map(|()| site.client());
    wait_until("a link is open", || clients[0].call("GET k").is_nil());
    clients.iter_mut().for_each(|client| client.send(["EVAL", SLOW_SCRIPT, "1", "k", "110"]));
    assert_eq!(clients.each_mut().map(Client::reply), [1; 12]);

    let [slow, reader, ..] = &mut clients;
    (0..3).for_each(|_| _ = slow.ok(["EVAL", SLOW_SCRIPT, "1", "k", "0"]));
    slow.send(["EVAL", SLOW_SCRIPT, "1", "k", "1000"]);
    assert!(slow.is_silent_for(A_MOMENT));
    assert!(reader.ok("GET k").is_nil());
    assert_eq!(slow.reply(), 1);
}

#[test]
fn clients_with_pipelines_of_new_scripts_take_turns() {
    const EACH: usize = 200;
    let site = site_of(1, "", "");
    let mut clients = [(); 14].map(|()| site.client());
    clients.iter_mut().for_each(|client| _ = client.ok("GET k"));
    site.keyway.freeze();
    for (number, client) in clients.iter_mut().enumerate() {
        let script = |round| format!("return redis.call('incr', KEYS[1]) -- {number} {round}");
        client.send_all((0..EACH).map(|round| cmd!["EVAL", script(round), 1, "count"]));
    }
    site.keyway.thaw();
    let counts = clients.each_mut().map(|client| client.replies(EACH));
    let last_start = counts.iter().map(|replies| replies[0].int()).max();
    let first_end = counts.iter().map(|replies| replies[EACH - 1].int()).min();
    assert!(last_start < first_end, "{last_start:?} {first_end:?}");
}

#[test]
fn new_scripts_and_large_requests_are_served_by_a_node_that_takes_no_more_connections() {
    let site = site_of(1, "", "");
    let (mut client, mut admin) = (site.client(), site.shards[0].master.client());
    client.ok("SET k 1");
    admin.ok("CONFIG SET maxclients 1");
    assert_eq!(client.call(["EVAL", "return 1", "1", "k"]), 1);
    client.ok(cmd!["SET", "k", two_megabytes()]);
    assert_eq!(admin.call("STRLEN k"), 2 << 20);
}
