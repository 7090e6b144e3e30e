//! What a client says about its own connection: handshakes, logins, names and resets.

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{A_MOMENT, three_shards, wait_for_blocked};

#[test]
fn connection_commands_are_answered_as_by_redis() {
    assert_like_redis(
        &three_shards(""),
        &[
            "PING | PING \"\" | PING hello | ECHO \"two words\"",
            "SET a:3 1 | QUIT | SET a:3 2",
            // Redis 8.8 does not answer a failed login that is behind another reply.
            "AUTH nobody secret | AUTH needless | AUTH default needless | AUTH a b c | ACL WHOAMI",
            "HELLO 3 AUTH nobody secret | HELLO 4 | HELLO 1 | HELLO three | HELLO 3 SETNAME | GET a:3",
            "CLIENT GETNAME | CLIENT SETNAME web | CLIENT GETNAME | CLIENT SETNAME \"a b\" | CLIENT GETNAME",
            "CLIENT SETNAME web | CLIENT SETNAME \"\" | CLIENT GETNAME | CLIENT | CLIENT SETNAME",
            "CLIENT SETNAME web | SELECT 3 | SET a:3 1 | RESET | GET a:3 | HGETALL b:3",
            "CLIENT REPLY OFF | INCR a:3 | MGET a:3 b:3 | PING | GET | CLIENT REPLY ON | GET a:3",
            "CLIENT REPLY SKIP | INCR a:3 | INCR a:3 | CLIENT REPLY SKIP | PING | ECHO heard | CLIENT REPLY X",
            "CLIENT REPLY OFF | MULTI | INCR a:3 | EXEC | RESET | GET a:3",
            "CLIENT NO-EVICT on | CLIENT KILL ID 999999 | CLIENT KILL 127.0.0.1:1 | CLIENT UNBLOCK 999999",
        ],
    );
}

#[test]
fn hello_describes_a_standalone_master_and_switches_the_protocol() {
    let site = three_shards("");
    let mut client = site.client();
    let version = site.shards[0].master.info("redis_version");
    for (request, protocol) in [("HELLO", 2), ("HELLO 3", 3), ("HELLO", 3), ("HELLO 2", 2)] {
        let replies = client.pipeline(["HSET b:3 f v", request, "HGETALL b:3", "CLIENT ID"]);
        let hello = &replies[1];
        assert_eq!(*hello.field("proto"), protocol);
        assert_eq!(
            ["server", "mode", "role"].map(|name| hello.field(name).text()),
            ["redis", "standalone", "master"]
        );
        assert_eq!(*hello.field("version"), version);
        assert_eq!(*hello.field("id"), replies[3]);
        assert!(replies[1..3].iter().all(|reply| matches!(reply, Reply::Map(_)) == (protocol == 3)));
    }
}

#[test]
fn whatever_a_client_opens_with_gets_an_answer() {
    let site = three_shards("clients.password = 'hush'");
    let mut client = site.client();
    client.fails("CLIENT SETINFO LIB-NAME early", "NOAUTH");
    client.fails("NEWERCOMMAND on", "");
    assert_eq!(*client.call("HELLO 3 AUTH default hush SETNAME web").field("proto"), 3);
    assert_eq!(
        client.pipeline(["CLIENT SETINFO LIB-NAME some-lib", "CLIENT SETINFO lib-ver 1.2"]),
        ["OK", "OK"]
    );
    for newer in ["CLIENT MAINT_NOTIFICATIONS ON", "CLIENT NEWER", "NEWERCOMMAND on", "HELLO 3 NEWER x"] {
        client.fails(newer, "ERR");
    }
    let info = client.call("CLIENT INFO").text();
    for field in [" name=web ", " lib-name=some-lib", " lib-ver=1.2", " resp=3", " user=default"] {
        assert!(info.contains(field), "{info}");
    }
}

#[test]
fn clients_and_nodes_have_separate_passwords() {
    let shards = Shard::start_many(3, 0, &Node::builder().password("of-nodes"));
    let site = Deployment::over(shards, "clients.password = 'of-clients'\nbackend.password = 'of-nodes'");
    let mut client = site.client();
    for request in ["GET a:3", "PING", "INFO", "HELLO 3", "SELECT 1", "SUBSCRIBE x", "MULTI", "FLUSHALL"] {
        client.fails(request, "NOAUTH");
    }
    for request in ["AUTH of-nodes", "AUTH of-client", "AUTH \"\"", "HELLO 3 AUTH default of-nodes"] {
        client.fails(request, "WRONGPASS");
    }
    client.fails("GET a:3", "NOAUTH");
    assert_eq!(client.pipeline(["AUTH of-clients", "MSET a:3 1 b:3 2", "GET b:3"]), ["OK", "OK", "2"]);
    client.fails("AUTH wrong", "WRONGPASS");
    assert_eq!(client.call("GET a:3"), "1", "a failed login keeps the earlier one");
    assert_eq!(client.call("RESET"), "RESET");
    client.fails("GET a:3", "NOAUTH");
    client.ok("AUTH default of-clients");
    assert_eq!(client.call("SUBSCRIBE x")[0], "subscribe");
}

#[test]
fn client_list_shows_the_clients_of_all_workers_and_no_links() {
    let site = three_shards("workers = 3");
    let mut clients: Vec<_> = (0..6).map(|_| site.client()).collect();
    let mut ids = Vec::new();
    for (number, client) in clients.iter_mut().enumerate() {
        let replies = client.pipeline([&format!("CLIENT SETNAME c{number}"), "SELECT 2", "CLIENT ID"]);
        ids.push(replies[2].int());
    }
    clients[5].ok("SUBSCRIBE news");
    let list = clients[0].call("CLIENT LIST").text();
    assert_eq!(list.lines().count(), 6, "{list}");
    for (number, (client, id)) in clients.iter().zip(&ids).enumerate() {
        let address = client.socket().local_addr().unwrap().as_socket().unwrap();
        let line = list.lines().find(|line| line.starts_with(&format!("id={id} addr={address} ")));
        assert!(
            line.is_some_and(|line| line.contains(&format!(" name=c{number} ")) && line.contains(" db=2 ")),
            "{list}"
        );
    }
    for filter in ["TYPE pubsub".to_owned(), format!("ID {}", ids[5])] {
        let list = clients[0].call(format!("CLIENT LIST {filter}")).text();
        assert!(
            list.lines().count() == 1 && list.contains(" name=c5 ") && list.contains(" sub=1 "),
            "{list}"
        );
    }
    assert_eq!(clients[0].info("connected_clients").unwrap(), "6");
}

#[test]
fn client_kill_closes_clients_of_any_worker() {
    let site = three_shards("workers = 3");
    let mut killer = site.client();
    let mut victims: Vec<_> = (0..5).map(|_| site.client()).collect();
    let ids: Vec<_> = victims.iter_mut().map(|victim| victim.call("CLIENT ID").int()).collect();
    let address = |victim: &Client| victim.socket().local_addr().unwrap().as_socket().unwrap();
    victims[0].send("BLPOP b:3 0");
    wait_for_blocked(&site.shard("b").master, 1);
    victims[3].ok("SUBSCRIBE news");

    assert_eq!(killer.call(format!("CLIENT KILL ID {}", ids[0])), 1);
    assert_eq!(killer.call(format!("CLIENT KILL {}", address(&victims[1]))), "OK");
    assert_eq!(killer.call(format!("CLIENT KILL ADDR {}", address(&victims[2]))), 1);
    assert_eq!(killer.call("CLIENT KILL TYPE pubsub"), 1);
    assert!(victims[4].is_silent_for(A_MOMENT));
    assert_eq!(killer.call("CLIENT KILL USER default"), 1);
    victims.iter_mut().for_each(|victim| assert!(victim.replies_until_closed().is_empty()));
    wait_for_blocked(&site.shard("b").master, 0);

    killer.send("CLIENT KILL TYPE normal SKIPME no");
    assert_eq!(killer.replies_until_closed(), [1]);
}

#[test]
fn client_unblock_ends_a_wait_as_a_timeout_or_an_error() {
    let site = three_shards("");
    let (mut waiter, mut other) = (site.client(), site.client());
    let id = waiter.call("CLIENT ID").int();
    assert_eq!(other.call(cmd!["CLIENT", "UNBLOCK", id]), 0);
    for mode in ["TIMEOUT", "ERROR"] {
        waiter.send("BLPOP b:3 0");
        wait_for_blocked(&site.shard("b").master, 1);
        assert_eq!(other.call(cmd!["CLIENT", "UNBLOCK", id, mode]), 1);
        let reply = waiter.reply();
        assert!(if mode == "ERROR" { reply.is_error_with("UNBLOCKED") } else { reply.is_nil() }, "{reply:?}");
    }
}
