//! What one client, or all together, may take of memory, descriptors and time before a login.

use std::io::Write;
use std::thread;

use crate::support::*;
use crate::{A_MOMENT, three_shards};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

fn closed_for(keyway: &Keyway, limit: &str) -> f64 {
    keyway.metric("keyway_errors_total", &[("kind", limit)])
}

/// Three shards, of which `b` has a value of 256 KiB and `a` is frozen.
fn with_a_frozen_shard() -> (Deployment, Client) {
    let site = three_shards("clients.max_output = '1MiB'\nbackend.timeout = '60s'");
    let mut client = site.client();
    client.pipeline([cmd!["SET", "a:3", "small"], cmd!["SET", "b:3", vec![b'x'; 256 * KIB]]]);
    site.shard("a").master.freeze();
    (site, client)
}

#[test]
fn a_prompt_reader_is_paused_and_not_disconnected_when_replies_wait_for_a_slow_shard() {
    let (site, mut client) = with_a_frozen_shard();
    client.send_all(["GET a:3"].into_iter().chain(["GET b:3"; 10]));
    wait_until("the large replies have left the node", || site.shard("b").master.calls_of("get") == 10);
    assert!(client.is_silent_for(A_MOMENT));

    site.shard("a").master.thaw();
    assert_eq!(client.reply(), "small");
    assert!(client.replies(10).iter().all(|reply| reply.bytes().len() == 256 * KIB));
    assert_eq!(closed_for(&site.keyway, "max_output"), 0.0);
}

#[test]
fn the_parts_of_a_split_request_count_toward_the_budget() {
    let (site, mut client) = with_a_frozen_shard();
    let (before, fetched) = (site.keyway.memory(), || site.shard("b").master.calls_of("mget"));
    client.send_all(["MGET a:3 b:3"; 300]);
    wait_until("the budget is spent", || fetched() > 4);
    holds_for(A_MOMENT * 2, "the client is paused", || {
        fetched() <= 32 && site.keyway.memory() < before + 24 * MIB as u64
    });

    site.shard("a").master.thaw();
    for _ in 0..300 {
        let reply = client.reply();
        assert_eq!((reply[0].bytes().len(), reply[1].bytes().len()), (5, 256 * KIB));
    }
}

#[test]
fn a_reader_that_keeps_reading_gets_many_times_max_output() {
    let site = Deployment::start(1, 0, "clients.max_output = '1MiB'");
    let mut client = site.client();
    client.ok(cmd!["SET", "big", vec![b'x'; 512 * KIB]]);
    assert!(client.pipeline(["GET big"; 200]).iter().all(|reply| reply.bytes().len() == 512 * KIB));
}

#[test]
fn a_paused_reader_is_not_blamed_for_time_in_which_keyway_stood_still() {
    let site = Deployment::start(1, 0, "workers = 1\nclients.max_output = '1MiB'");
    let mut client = site.client();
    client.ok(cmd!["SET", "big", vec![b'x'; 512 * KIB]]);
    client.send_all(["GET big"; 64]);
    wait_until("the budget is spent", || site.shards[0].master.calls_of("get") > 2);
    thread::sleep(A_MOMENT);
    site.keyway.freeze();
    let reader = thread::spawn(move || client.replies(64));
    thread::sleep(A_MOMENT * 6);
    site.keyway.thaw();
    assert!(reader.join().unwrap().iter().all(|reply| reply.bytes().len() == 512 * KIB));
}

#[test]
fn max_memory_closes_the_largest_clients_of_any_worker_and_no_other() {
    let site = Deployment::start(1, 0, "workers = 3\nclients.max_memory = '32MiB'");
    let begin_set = |key: &str, size: usize| {
        let mut client = site.client();
        client.send_bytes(format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n", key.len(), size + 1));
        // The proxy may close it in the middle.
        let _ = client.socket().write_all(&vec![b'x'; size]);
        client
    };
    let before = site.keyway.memory();
    let mut modest = begin_set("modest", MIB);
    let _greedy: Vec<_> = (0..8).map(|_| begin_set("greedy", 20 * MIB)).collect();
    wait_until("only one large request is left", || closed_for(&site.keyway, "max_memory") >= 7.0);
    // Of the 160 MiB that were sent, the allocator may keep one freed request for each worker.
    wait_until("the memory is given back", || site.keyway.memory() < before + (32 + 3 * 24) * MIB as u64);

    modest.send_bytes("x\r\n");
    assert_eq!(modest.reply(), "OK");
    site.keyway.wait_for_log("max_memory");
}

#[test]
fn queued_transactions_count_toward_max_memory() {
    let site = Deployment::start(1, 0, "clients.max_memory = '4MiB'");
    let mut client = site.client();
    client.ok("MULTI");
    let queued =
        (0..200).take_while(|_| client.try_call(cmd!["SET", "k", vec![b'x'; 100 * KIB]]).is_ok()).count();
    assert!((30..100).contains(&queued), "{queued} commands were queued");
    assert_eq!(closed_for(&site.keyway, "max_memory"), 1.0);
}

#[test]
fn blocked_clients_leave_control_and_admin_their_descriptors() {
    let shard = Shard::start("a", 1, &Node::builder());
    let limited = ["sh", "-c", r#"ulimit -n 400 && exec "$@""#, "sh"];
    let keyway = Keyway::builder()
        .shards(std::slice::from_ref(&shard))
        .config("workers = 2")
        .wrapped_in(&limited)
        .start();
    let mut early = keyway.client();
    early.ok("SET k v");
    assert_eq!(early.call("WAIT 1 0"), 1);

    let mut crowd: Vec<_> = (0..190).map(|_| keyway.client()).collect();
    crowd.iter_mut().for_each(|client| assert_eq!(client.call("PING"), "PONG"));
    crowd.iter_mut().for_each(|client| client.send("BLPOP queue 0"));
    let blocked = || shard.master.info("blocked_clients").parse::<f64>().unwrap();
    wait_until("each is blocked or told", || blocked() + closed_for(&keyway, "max_clients") == 190.0);
    assert!((1.0..=10.0).contains(&blocked()), "{} are blocked", blocked());

    assert!(keyway.is_ready());
    shard.master.kill();
    assert_eq!(early.call("GET k"), "v");
    assert_eq!(keyway.master_of("a"), shard.replicas[0].address());
}

#[test]
fn login_timeout_closes_those_that_have_not_logged_in() {
    let site = Deployment::start(1, 0, "clients = { password = 'secret', login_timeout = '1s' }");
    let [mut member, mut silent, mut chatty] = [(); 3].map(|()| site.client());
    member.ok("AUTH secret");
    wait_until("talking does not keep it open", || chatty.try_call("PING").is_err());
    assert!(silent.replies_until_closed().is_empty());
    assert_eq!(member.call("PING"), "PONG");
    assert_eq!(closed_for(&site.keyway, "login_timeout"), 2.0);

    member.ok("RESET");
    assert!(member.replies_until_closed().is_empty());
}

#[test]
fn login_timeout_closes_unfinished_tls_handshakes_and_spares_clients_that_need_no_login() {
    let authority = Authority::generate();
    let Identity { cert, key, .. } = &authority.issue();
    let config = format!("[clients]\nlogin_timeout = '1s'\ntls = {{ cert = {cert:?}, key = {key:?} }}");
    let site = Deployment::start(1, 0, &config);
    let mut idle = Client::try_connect_tls(&site.keyway.address(), &authority.client_config(None)).unwrap();
    assert_eq!(idle.call("PING"), "PONG");
    assert!(Client::connect(&site.keyway.address()).replies_until_closed().is_empty());
    assert_eq!(idle.call("PING"), "PONG");
}
