//! `MONITOR` shows this proxy's clients as one Redis would show them.

use crate::support::*;
use crate::{A_MOMENT, three_shards};

const USERS: &str = "[clients]
password = 'hush'
user = [
    { name = 'reader', password = 'pw', read_only = true },
    { name = 'tenant', password = 'pw', keys = ['a:*'] },
]";

/// The lines before that of `ECHO end`, without their times, and with `client` for the sender's address.
fn lines(monitor: &mut Client, sender: &mut Client) -> Vec<String> {
    sender.ok("ECHO end");
    let address = sender.socket().local_addr().unwrap().as_socket().unwrap().to_string();
    let all = std::iter::repeat_with(|| {
        let line = monitor.reply().text();
        let (time, rest) = line.split_once(' ').unwrap();
        assert!(
            time.split_once('.').is_some_and(|(seconds, micros)| (seconds.len(), micros.len()) == (10, 6)),
            "{line}"
        );
        rest.replace(&address, "client")
    });
    all.take_while(|line| !line.ends_with(r#""ECHO" "end""#)).collect()
}

#[test]
fn a_monitor_sees_what_it_would_see_on_redis_with_each_request_once() {
    let (site, plain) = (three_shards("workers = 2"), Node::start());
    let transcript = |mut monitor: Client, mut client: Client| {
        monitor.ok("MONITOR");
        client.call(cmd!["set", "a:3", b"\"\\ '\r\n\t\x07\x08\x00\x7f\xff"]);
        client.pipeline([
            "MSET a:3 1 b:3 2 c:3 3",
            "SELECT 2",
            "GET b:3",
            "PING",
            "BLPOP b:7 0.01",
            "DBSIZE",
        ]);
        client.pipeline([
            "AUTH user hush",
            "HELLO 2 AUTH default hush SETNAME me",
            "CONFIG GET port",
            "CLIENT LIST",
        ]);
        client.pipeline(["NOSUCH", "GET", "MULTI", "INCR a:3", "SELECT 3", "GET a:3", "EXEC"]);
        client.pipeline(["MULTI", "INCR a:3", "DISCARD", "MULTI", "INCR a:3", "NOSUCH", "EXEC"]);
        client.pipeline(["WATCH a:3", "MULTI", "INCR a:3", "EXEC"]);
        client.pipeline(["WATCH a:3", "SET a:3 0", "MULTI", "DEL a:3", "EXEC"]);
        lines(&mut monitor, &mut client)
    };
    let ours = transcript(site.client(), site.client());
    assert_eq!(ours, transcript(plain.client(), plain.client()));
    assert!(ours.len() > 20 && !ours.concat().contains("hush"), "{ours:?}");
    assert!(site.masters().all(|node| !node.call("CLIENT LIST").text().contains("flags=O")));
}

#[test]
fn a_monitor_sees_the_calls_of_its_proxys_scripts_and_then_leaves_the_nodes_alone() {
    let site = three_shards("");
    let (mut monitor, mut client) = (site.client(), site.client());
    let is_watched = || site.shard("b").master.call("CLIENT LIST").text().contains("flags=O");
    let script = |key| ["EVAL", "return redis.call('incr', KEYS[1])", "1", key];
    monitor.ok("MONITOR");
    client.ok(script("b:0"));
    wait_until("keyway listens to the nodes", || {
        site.masters().all(|node| node.call("CLIENT LIST").text().contains("flags=O"))
    });

    site.shard("b").master.call(script("b:7"));
    client.ok(script("b:3"));
    let later = std::iter::repeat_with(|| monitor.reply().text()).filter(|line| !line.contains("b:0"));
    let [eval, call] = later.take(2).collect::<Vec<_>>().try_into().unwrap();
    assert!(eval.contains(r#"] "EVAL" "return"#) && eval.ends_with(r#""b:3""#), "{eval}");
    assert!(call.ends_with(r#" [0 lua] "incr" "b:3""#), "{call}");

    assert!(client.call("CLIENT LIST").text().contains("flags=O"));
    monitor.fails("GET a:3", "can't interact with the keyspace");
    assert_eq!(monitor.call("RESET"), "RESET");
    wait_until("the node has no monitor", || !is_watched());
    client.ok("GET a:3");
    assert!(monitor.is_silent_for(A_MOMENT));
}

#[test]
fn limited_users_cannot_monitor_and_a_slow_monitor_is_disconnected() {
    let site = Deployment::start(1, 0, &format!("{USERS}\nmax_output = '1MiB'"));
    let logged_in = |login: &str| {
        let mut client = site.client();
        client.ok(format!("AUTH {login}"));
        client
    };
    site.client().fails("MONITOR", "NOAUTH");
    logged_in("reader pw").fails("MONITOR", "NOPERM");
    logged_in("tenant pw").fails("MONITOR", "NOPERM");
    let (mut demoted, mut slow, mut client) = (logged_in("hush"), logged_in("hush"), logged_in("hush"));
    demoted.pipeline(["MONITOR", "AUTH tenant pw"]);
    client.ok("SET b:3 private");
    assert!(!format!("{:?}", demoted.replies_until_closed()).contains("private"));

    slow.ok("MONITOR");
    let value = "x".repeat(100_000);
    wait_until("the monitor is disconnected", || {
        client.pipeline([["SET", "k", &value]; 10]);
        site.keyway.metric("keyway_errors_total", &[("kind", "max_output")]) == 1.0
    });
    slow.replies_until_closed();
    assert_eq!(client.call("STRLEN k"), 100_000);
}
