//! What a client can do before it has logged in, and where passwords go.

use std::io::Write;

use crate::support::*;

#[test]
fn before_login_only_small_requests_are_read() {
    let site = Deployment::start(1, 0, "clients.password = 'hush'");
    let large = vec![b'x'; 100_000];
    let many = [vec!["DEL"], vec![""; 100_000]].concat();
    for request in [cmd!["AUTH", large].encode(), many.encode(), large.clone(), b"*2\r\n$100000\r\n".to_vec()]
    {
        let mut client = site.client();
        // The refusal may come, and the connection close, before all is written.
        let _ = client.write_all(&request);
        let replies = client.replies_until_closed();
        assert!(replies.iter().all(|reply| reply.is_error_with("Protocol error")), "{replies:?}");
    }
    // The limit ends with the login, also for a request that arrives with it.
    assert_eq!(site.client().pipeline([cmd!["AUTH", "hush"], cmd!["SET", "k", large]]), ["OK", "OK"]);
}

#[test]
fn clients_that_never_log_in_or_read_hold_little_memory() {
    let site = Deployment::start(1, 0, "clients.password = 'hush'");
    let before = site.keyway.memory();
    // Each of these 3 bytes is answered with 34, and none of those are read.
    let flood = "a\r\n".repeat(10_000) + &"PING\n".repeat(400_000);
    let mut clients: Vec<_> = (0..8).map(|_| site.client()).collect();
    for client in &mut clients {
        client.set_timeout(std::time::Duration::from_millis(500));
        let _ = client.write_all(flood.as_bytes());
    }
    holds_for(std::time::Duration::from_secs(1), "memory is small", || {
        site.keyway.memory() < before + (8 << 20)
    });
    assert_eq!(site.client().call("AUTH hush"), "OK");
}

#[test]
fn a_web_page_cannot_smuggle_commands_in_an_http_request() {
    let site = Deployment::start(1, 0, "");
    for start in ["POST / HTTP/1.1\r\n", "PUT / HTTP/1.1\r\nHost: localhost\r\n"] {
        let mut client = site.client();
        client.send_bytes(format!("{start}Content-Length: 9\r\n\r\nSET k v\r\n"));
        client.replies_until_closed();
    }
    assert_eq!(site.client().call("DBSIZE"), 0);
}

#[test]
fn sighup_changes_the_password_for_new_logins() {
    let site = Deployment::start(1, 0, "clients.password = 'old'");
    let mut early = site.client();
    early.ok("AUTH old");
    site.keyway.reload("clients.password = 'new'");
    wait_until("the old password fails", || site.client().call("AUTH old").is_error_with("WRONGPASS"));
    wait_until("the new one works", || site.client().call("AUTH new") == "OK");
    assert_eq!(early.call("PING"), "PONG");
}

#[test]
fn keyway_logs_in_to_nodes_as_a_named_user() {
    let node = Node::builder().password("of-default").config("user proxy on >of-proxy ~* &* +@all").start();
    let config = "backend = { username = 'proxy', password = 'of-proxy' }";
    let keyway = Keyway::builder().shard("a", &node, &[]).config(config).start();
    assert_eq!(keyway.client().call("INCR n"), 1);
    assert!(node.call("CLIENT LIST").text().contains(" user=proxy "));
}

#[test]
fn no_password_appears_in_replies_logs_metrics_or_the_api() {
    let shards = Shard::start_many(1, 0, &Node::builder().password("secret-of-nodes"));
    let config = "log.level = 'trace'\nbackend.password = 'secret-of-nodes'
        clients = { password = 'secret-of-clients', slower_than = '1us' }";
    let site = Deployment::over(shards, config);
    let replies = site.client().pipeline([
        "AUTH secret-mistyped",
        "AUTH secret-in-place-of-a-name x",
        "HELLO 3 AUTH default secret-of-clients",
        "AUTH secret-of-clients",
        // Makes those behind it slow.
        "BLPOP nothing 0.01",
        "CONFIG SET requirepass secret-next",
        "ACL SETUSER u >secret-next",
        "MIGRATE 127.0.0.1 0 k 0 1 AUTH secret-next",
        "SET k v",
        "SLOWLOG GET -1",
        "CLIENT LIST",
        "INFO everything",
    ]);
    assert_eq!(replies[8], "OK");
    let api = ["/topology", "/nodes", "/events", "/hotkeys"].map(|path| site.keyway.get(path).to_string());
    let texts =
        [format!("{replies:?}"), replies[11].text(), site.keyway.log(), site.keyway.metrics(), api.concat()];
    for text in texts {
        assert!(!text.contains("secret-"), "{text}");
    }
}
