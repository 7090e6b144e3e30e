//! Memory, sockets and node connections stay bounded, and one greedy client harms no other.

use std::fs;
use std::io::Read;
use std::process::Command;
use std::thread;

use crate::support::*;
use crate::{A_MOMENT, three_shards};

const MIB: u64 = 1 << 20;

/// Runs `work` while another client is served, and returns the most memory that keyway held.
fn peak_memory_while_serving(site: &Deployment, work: impl FnOnce() + Send) -> u64 {
    let (mut bystander, mut peak) = (site.client(), 0);
    thread::scope(|scope| {
        let work = scope.spawn(work);
        while !work.is_finished() {
            assert_eq!(bystander.pipeline(["SET bystander v", "GETDEL bystander"]), ["OK", "v"]);
            peak = peak.max(site.keyway.memory());
            thread::sleep(A_MOMENT / 20);
        }
    });
    peak
}

#[track_caller]
fn wait_for_clients(keyway: &Keyway, count: u32) {
    wait_until(&format!("{count} clients are left"), || {
        keyway.metric("keyway_clients", &[]) == f64::from(count)
    });
}

#[test]
fn a_million_commands_through_redis_cli_pipe_are_applied_in_bounded_memory() {
    let site = three_shards("");
    let dir = scratch_dir();
    let input = dir.path().join("commands");
    let round: Vec<u8> = (0..1000).flat_map(|n| format!("INCR counter:{n}").encode()).collect();
    fs::write(&input, round.repeat(1000)).unwrap();

    let before = site.keyway.memory();
    let peak = peak_memory_while_serving(&site, || {
        let mut pipe = Command::new("sh");
        pipe.args(["-c", r#"exec redis-cli -p "$0" --pipe <"$1""#, &site.keyway.port().to_string()])
            .arg(&input);
        // A slow node makes the proxy choose between buffering the input and leaving it unread.
        site.shard("a").master.call("CLIENT PAUSE 1000 WRITE");
        let pipe = Process::start(pipe);
        // In steps, so that the timeout expires on a stall and not on a slow machine.
        for round in (10..=1000).step_by(10) {
            let count = || site.client().call("INCRBY counter:999 0").int();
            wait_until(&format!("round {round} is applied"), || count() >= round);
        }
        assert!(pipe.wait_for_exit().success());
        let output = pipe.log();
        assert!(output.contains("errors: 0, replies: 1000000"), "{output}");
    });
    assert!(peak < before + 20 * MIB, "grew from {before} to {peak} bytes");
    let counters = site.client().pipeline((0..1000).map(|n| format!("GET counter:{n}")));
    assert!(counters.iter().all(|counter| *counter == "1000"));
}

#[test]
fn a_client_may_write_a_long_pipeline_before_it_reads() {
    let site = three_shards("");
    let mut client = site.client();
    let value = "v".repeat(1000);
    // Both directions carry more than the kernel's buffers hold.
    let replies = client.pipeline((0..30_000).map(|n| cmd!["SET", n % 100, value, "GET"]));
    assert!(replies[100..].iter().all(|reply| *reply == value));
}

#[test]
fn a_client_that_asks_for_gigabytes_and_reads_nothing_is_cut_off() {
    let site = Deployment::start(1, 0, "workers = 1\nclients.max_output = '32MiB'");
    // The first 256 requests go before any reply's size is known, so their replies come whatever the budget.
    site.client().ok(cmd!["SET", "big", vec![b'x'; 160 << 10]]);
    let before = site.keyway.memory();
    let peak = peak_memory_while_serving(&site, || {
        let mut greedy = site.client();
        greedy.ok("PING");
        wait_for_clients(&site.keyway, 2);
        greedy.send_all(["GET big"; 8192]);
        wait_for_clients(&site.keyway, 1);
        assert!(greedy.replies_until_closed().len() < 8192);
    });
    assert!(peak < before + (32 + 32) * MIB, "grew from {before} to {peak} bytes");
    wait_until("the memory is given back", || site.keyway.memory() < before + 12 * MIB);
}

#[test]
fn replies_that_wait_behind_a_blocked_command_count_toward_max_output() {
    let site = three_shards("clients.max_output = '8MiB'");
    site.client().ok(cmd!["SET", "b:3", vec![b'x'; 256 << 10]]);
    let before = site.keyway.memory();
    let mut greedy = site.client();
    greedy.send_all(["BLPOP a:3 0"].into_iter().chain(["GET b:3"; 1000]));
    holds_for(A_MOMENT * 5, "memory is bounded", || site.keyway.memory() < before + (8 + 32) * MIB);
}

#[test]
fn one_reply_larger_than_max_output_still_passes() {
    let site = Deployment::start(1, 0, "clients.max_output = '1MiB'");
    let mut client = site.client();
    client.ok("SETRANGE big 19999999 x");
    for _ in 0..2 {
        assert_eq!(client.call("GET big").bytes().len(), 20_000_000);
    }
}

#[test]
fn a_subscriber_that_does_not_read_is_cut_off_and_the_others_hear_everything() {
    let site = Deployment::start(1, 0, "workers = 1\nclients.max_output = '4MiB'");
    let [mut deaf, mut attentive, mut publisher] = [(); 3].map(|()| site.client());
    deaf.ok("SUBSCRIBE news");
    attentive.ok("SUBSCRIBE news");
    let message = "m".repeat(64 << 10);
    let mut hearers = 2;
    for _ in 0..600 {
        hearers = publisher.call(["PUBLISH", "news", &message]).int();
        assert_eq!(attentive.reply(), ["message", "news", &message]);
    }
    assert_eq!(hearers, 1);
    assert!(deaf.replies_until_closed().len() < 600);
}

#[test]
fn ten_thousand_clients_come_and_go_and_leave_no_memory_behind() {
    const COUNT: u64 = 10_000;
    let limit = rlimit::increase_nofile_limit(2 * COUNT).unwrap();
    assert!(limit > COUNT + 2000, "this test needs more than {limit} file descriptors: raise ulimit -n");
    let site = three_shards("");
    site.client().pipeline(["GET a:3", "GET b:3", "GET c:3"]);
    let before = site.keyway.memory();

    let peak = peak_memory_while_serving(&site, || {
        let mut clients: Vec<_> = (0..COUNT).map(|_| site.client()).collect();
        for batch in clients.chunks_mut(100) {
            batch.iter_mut().for_each(|client| client.send("GET a:3"));
            batch.iter_mut().for_each(|client| assert!(client.reply().is_nil()));
        }
        wait_for_clients(&site.keyway, COUNT as u32 + 1);
    });
    assert!(peak < before + COUNT * 2048, "grew from {before} to {peak} bytes");
    wait_for_clients(&site.keyway, 0);
    wait_until("the memory is given back", || site.keyway.memory() < before + 4 * MIB);
}

#[test]
fn hundreds_of_subscribers_and_watchers_need_few_node_connections() {
    let site = three_shards("workers = 2");
    let mut subscribers: Vec<_> = (0..300).map(|_| site.client()).collect();
    for (number, subscriber) in subscribers.iter_mut().enumerate() {
        subscriber.ok(format!("SUBSCRIBE own:{number}"));
        subscriber.ok("PSUBSCRIBE all:*");
    }
    let mut watchers: Vec<_> = (0..300).map(|_| site.client()).collect();
    for (round, group) in watchers.chunks_mut(10).enumerate() {
        let key = |number| format!("{{a:3}}{round}:{number}");
        for (number, watcher) in group.iter_mut().enumerate() {
            watcher.ok(["WATCH", &key(number)]);
        }
        for (number, watcher) in group.iter_mut().enumerate() {
            assert_eq!(watcher.pipeline(["MULTI", &format!("INCR {}", key(number)), "EXEC"])[2], [1]);
        }
    }
    assert_eq!(site.client().call("PUBLISH all:news hello"), 300);
    subscribers.iter_mut().for_each(|subscriber| assert_eq!(subscriber.reply()[3], "hello"));

    for node in site.masters() {
        let connections: u32 = node.info("connected_clients").parse().unwrap();
        assert!(connections < 40, "{}", node.call("CLIENT LIST").text());
    }
    let opened: u32 = site.shard("a").master.info("total_connections_received").parse().unwrap();
    assert!(opened < 150, "{opened} connections were opened, so they are not reused");
}

#[test]
fn clients_beyond_max_clients_are_told_so_until_others_leave() {
    let site = Deployment::start(1, 0, "clients.max_clients = 5");
    let mut admitted: Vec<_> = (0..5).map(|_| site.client()).collect();
    admitted.iter_mut().for_each(|client| assert_eq!(client.call("PING"), "PONG"));
    let refusal = site.client().replies_until_closed();
    assert_eq!(refusal, [Reply::Error("ERR max number of clients reached".into())]);
    admitted.pop();
    wait_until("there is room", || site.client().try_call("PING").is_ok_and(|reply| reply == "PONG"));
}

#[test]
fn running_out_of_file_descriptors_refuses_extra_clients_and_passes() {
    let node = Node::start();
    let limited = ["sh", "-c", r#"ulimit -n 100 && exec "$@""#, "sh"];
    let keyway = Keyway::builder().shard("a", &node, &[]).wrapped_in(&limited).start();
    let mut early = keyway.client();
    early.ok("SET k v");

    let mut crowd: Vec<_> = (0..200).map(|_| keyway.client()).collect();
    let mut served = 0;
    for client in &mut crowd {
        match client.try_call("PING") {
            Ok(reply) => served += usize::from(reply == "PONG"),
            Err(_) => assert!(matches!(client.read(&mut [0]), Ok(0)), "neither served nor refused"),
        }
    }
    assert!((1..100).contains(&served), "{served} were served");
    assert_eq!(early.call("GET k"), "v");

    drop(crowd);
    wait_until("new clients are served", || {
        keyway.client().try_call("GET k").is_ok_and(|reply| reply == "v")
    });
    keyway.wait_until_ready();
}

#[test]
fn idle_timeout_spares_subscribers_and_blocked_clients() {
    let site = Deployment::start(1, 0, "clients.idle_timeout = '1s'");
    let [mut subscriber, mut blocked] = [site.client(), site.client()];
    subscriber.ok("SUBSCRIBE news");
    blocked.send("BLPOP list 0");
    for _ in 0..2 {
        assert!(site.client().replies_until_closed().is_empty());
    }
    assert_eq!(site.client().pipeline(["PUBLISH news hello", "RPUSH list item"]), [1, 1]);
    assert_eq!(subscriber.reply()[2], "hello");
    assert_eq!(blocked.reply(), ["list", "item"]);
}
