//! Finding requests and replies in a stream of bytes, whatever they hold and however they are cut.

use std::io::Write;
use std::thread;

use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::{A_MOMENT, SPREAD, sizes, three_shards};

const NESTED: &str = "local t = {KEYS[1]} for i = 1, 100 do t = {t} end return t";

#[test]
fn odd_replies_from_scripts_never_shift_the_replies_of_other_clients() {
    let site = Deployment::start(1, 0, "workers = 1");
    let odd = [
        "return redis.error_reply('nospace')",
        "return {err = ''}",
        "return {ok = ''}",
        "return {1, {err = 'inner'}, {}, false, '+OK\\r\\n'}",
        "redis.setresp(3) return {map = {a = {set = {b = true}}}}",
        "redis.setresp(3) return {{double = 1.5}, {big_number = '12345678901234567890123'}, true}",
        "return {verbatim_string = {format = 'txt', string = '*1\\r\\n'}}",
        NESTED,
    ];
    let requests = odd.map(|script| ["EVAL", script, "1", "k"]);
    thread::scope(|scope| {
        for protocol in [2, 3] {
            let [mut direct, mut scripter, mut counter] =
                [site.shards[0].master.client(), site.client(), site.client()].map(|mut client| {
                    client.ok(cmd!["HELLO", protocol]);
                    client
                });
            let expected = direct.pipeline(requests);
            scope.spawn(move || (0..100).for_each(|_| assert_eq!(scripter.pipeline(requests), expected)));
            scope.spawn(move || {
                for round in 0..100 {
                    let counts = counter.pipeline(vec![format!("INCR counter:{protocol}"); 20]);
                    assert_eq!(counts, (round * 20 + 1..=round * 20 + 20).collect::<Vec<i64>>());
                }
            });
        }
    });
}

#[test]
fn a_script_that_imitates_a_node_in_trouble_runs_once_and_harms_nobody() {
    let site = Deployment::start(1, 0, "workers = 1");
    let writers = Writers::start(&site.keyway.address(), 2);
    let mut client = site.client();
    let imitations = [
        "READONLY You can't write against a read only replica.",
        "LOADING Redis is loading the dataset in memory",
        "MASTERDOWN Link with MASTER is down",
        "NOSCRIPT No matching script. Please use EVAL.",
        "EXECABORT Transaction discarded because of: READONLY You can't write against a read only replica.",
        "UNBLOCKED client unblocked via CLIENT UNBLOCK",
        "NOAUTH Authentication required.",
    ];
    let script = "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])";
    let sha = client.ok(["SCRIPT", "LOAD", script]).text();
    for error in imitations {
        for [command, script] in [["EVAL", script], ["EVALSHA", &sha]] {
            writers.wait_for_more(4);
            assert_eq!(client.call([command, script, "1", "runs", error]).error(), error);
            assert_eq!(client.call("GETDEL runs"), "1", "{command} with {error}");
        }
    }
    writers.audit(&mut client).assert_unnoticed();
}

#[test]
fn requests_and_replies_may_be_cut_at_every_byte() {
    let nodes = [Node::start(), Node::start(), Node::start()];
    let relays = nodes.each_ref().map(|node| Relay::to(&node.address()));
    let shards = ["a", "b", "c"].into_iter().zip(&relays);
    // Slices reach control's questions too, which must not be taken for a node in trouble.
    let builder = Keyway::builder().config("backend.timeout = \"60s\"\nfailover.down_after = \"60s\"");
    let keyway = shards.fold(builder, |all, (name, relay)| all.shard_at(name, &relay.address(), &[])).start();
    let requests = [
        cmd!["MSET", "a:3", "x\r\ny", "b:3", "", "c:3", "$-1\r\n"].encode(),
        b"MGET a:3 b:3 missing c:3\r\n".to_vec(),
        "HSET b:7 field 1234567890".encode(),
        "HGETALL b:7".encode(),
        "LPOP a:3".encode(),
        cmd!["EVAL", "return {1, {'two', {}}, false, {ok = 'fine'}}", 1, "c:7"].encode(),
        ["MULTI", "INCR a:7", "GET a:7", "EXEC"].map(|request| request.encode()).concat(),
        b"\r\nPING 'one word'\n".to_vec(),
        "DEL a:3 b:3 c:3 a:7 b:7".encode(),
    ]
    .concat();
    const REPLIES: usize = 12;

    for mut client in [keyway.client(), keyway.client().resp3()] {
        client.send_bytes(&requests);
        let uncut = client.replies(REPLIES);
        assert_eq!(uncut[1].items().len(), 4);
        assert_eq!(uncut[REPLIES - 1], 5);

        for cut in 1..requests.len() {
            client.send_bytes(&requests[..cut]);
            thread::sleep(std::time::Duration::from_millis(1));
            client.send_bytes(&requests[cut..]);
            assert_eq!(client.replies(REPLIES), uncut, "cut at byte {cut}");
        }
        relays.iter().for_each(|relay| relay.slice(1));
        for byte in &requests {
            client.send_bytes([*byte]);
            thread::sleep(std::time::Duration::from_micros(200));
        }
        assert_eq!(client.replies(REPLIES), uncut, "byte by byte");
        relays.iter().for_each(Relay::heal);
    }
}

#[test]
fn keys_and_values_around_every_buffer_size_arrive_intact() {
    let site = three_shards("");
    let mut client = site.client();
    let mut random = fastrand::Rng::with_seed(4);
    let mut noise = vec![0; (1 << 20) + 100];
    random.fill(&mut noise);
    // The frame's own bytes decide where a buffer ends, so the lengths start well below each size.
    for size in (6..=18).chain([20]).map(|power| 1_usize << power) {
        for length in (size - 48..size + 3).step_by(if size > 1 << 16 { 10 } else { 1 }) {
            let (key, value) = (&noise[1..=length], &noise[..length]);
            let replies = client.pipeline([
                cmd!["SET", "a:3", value],
                cmd!["GET", "a:3"],
                cmd!["MSET", key, "short", "b:3", value],
                cmd!["MGET", "b:3", key, "a:3"],
                cmd!["DEL", key, "a:3", "b:3"],
            ]);
            let (ok, value) = (Reply::Simple("OK".into()), Reply::Bulk(value.to_vec()));
            let all = Reply::Array(vec![value.clone(), Reply::Bulk(b"short".to_vec()), value.clone()]);
            assert_eq!(replies, [ok.clone(), value, ok, all, Reply::Int(3)], "{length} bytes");
        }
    }
}

#[test]
fn a_request_with_the_wrong_arguments_gets_the_error_of_redis_and_writes_nothing() {
    let conversations = [
        "MSET a:3 1 b:3 | DBSIZE",
        "MSETNX a:3 1 {a:3}x | DBSIZE",
        "MGET | DEL | EXISTS | UNLINK | TOUCH | MSET | PING",
        "GET | GET a:3 b:3 | SET a:3 | SET a:3 v EX | SET a:3 v EX soon | DBSIZE",
        "EVAL s 5 k | EVAL s -1 | EVAL s many | EVAL s | EVALSHA s 5 k | FCALL f 5 k | PING",
        "EVAL s 99999999999999999999 k | EVAL s 9223372036854775807 k | PING",
        "ZUNIONSTORE a:3 5 {a:3}x | ZUNION 0 a:3 | ZUNION -1 a:3 | LMPOP 3 a:3 LEFT | SINTERCARD x a:3",
        "XREAD STREAMS a:3 | XREAD COUNT 1 a:3 0 | XREAD STREAMS a:3 {a:3}x 0 | XREADGROUP GROUP g c a b c",
        "BLPOP a:3 soon | BLPOP a:3 -1 | BLPOP a:3 | XREAD BLOCK soon STREAMS a:3 0 | BLMPOP 0 3 a:3 LEFT",
        "OBJECT | OBJECT ENCODING | XGROUP CREATE | SORT a:3 BY | SORT a:3 STORE | MEMORY USAGE",
        "MOVE a:3 far | MOVE a:3 99 | COPY a:3 {a:3}x DB | COPY a:3 {a:3}x DB 99",
        "ECHO | ECHO a b | PING a b | SELECT | SELECT x | TIME now | DBSIZE x | KEYS | WAIT 1 | WAIT x 0",
    ];
    for shards in [1, 3] {
        assert_like_redis(&Deployment::start(shards, 0, ""), &conversations);
    }
}

#[test]
fn an_unknown_command_gets_an_error_that_cannot_forge_a_reply() {
    let site = three_shards("");
    let mut client = site.client();
    for name in [&b"NOSUCHCOMMAND"[..], b"", b"x\r\n+OK", b"\xff\x00", &[b'G'; 100_000]] {
        client.fails(cmd![name, "a:3", "\r\n:1\r\n"], "ERR unknown command");
        assert_eq!(client.call("pInG"), "PONG");
    }
}

#[test]
fn inline_and_empty_requests_are_read_as_redis_reads_them() {
    let (site, plain) = (three_shards(""), Node::start());
    let typed = concat!(
        "SET a:3 plain\r\nget a:3\n  \t set   b:3  \"two words\\x41\\n\"  \r\nGET b:3\r\n\r\n\n",
        "SET c:3 'it\\'s'\r\n*0\r\n*-1\r\nSET \"\" ''\r\nMGET a:3 b:3 c:3 \"\"\r\nQUIT\r\n",
    );
    let [expected, got] = [plain.client(), site.client()].map(|mut client| {
        client.send_bytes(typed);
        client.replies_until_closed()
    });
    assert_eq!(expected[6], ["plain", "two wordsA\n", "it's", ""]);
    assert_eq!(got, expected);
}

#[test]
fn a_malformed_request_gets_the_earlier_replies_then_a_protocol_error_then_a_close() {
    let site = three_shards("");
    let long_line = "x".repeat(70_000);
    for malformed in [
        "*x\r\n",
        "*99999999999999999999\r\n",
        "*3000000000\r\n",
        "*1\r\n:1\r\n",
        "*1\r\n*1\r\n$4\r\nPING\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$+4\r\nPING\r\n",
        "*1\r\n$x\r\n",
        "*1\r\n$99999999999\r\n",
        "*1\r\n$4\r\nPINGPONG\r\n",
        "SET k \"open\r\n",
        "SET k 'a'b\r\n",
        &long_line,
    ] {
        let mut client = site.client();
        let earlier = SPREAD.map(|key| cmd!["SET", key, 1].encode()).concat();
        client.send_bytes([&earlier, malformed.as_bytes(), &"SET later 1".encode()].concat());
        let replies = client.replies_until_closed();
        let shown = &malformed[..malformed.len().min(40)];
        assert_eq!(replies.len(), 4, "{shown:?}: {replies:?}");
        assert_eq!(replies[..3], ["OK", "OK", "OK"], "{shown:?}");
        assert!(replies[3].error().starts_with("ERR Protocol error"), "{shown:?}: {replies:?}");
    }
    assert_eq!(sizes(&site), [1, 1, 1]);
}

#[test]
fn a_request_that_its_client_never_finished_is_not_applied() {
    let site = Deployment::start(1, 0, "workers = 1");
    let request = "SET k value".encode();
    for length in 1..request.len() {
        let mut client = site.client();
        client.send_bytes(&request[..length]);
        client.finish_writing();
        assert!(client.replies_until_closed().is_empty());
    }
    assert!(site.client().call("GET k").is_nil());
}

#[test]
fn a_client_that_closes_its_sending_side_still_gets_its_replies() {
    let site = three_shards("");
    let mut client = site.client();
    client.send_all(SPREAD.repeat(1000).into_iter().map(|key| ["INCR", key]));
    client.finish_writing();
    let replies = client.replies_until_closed();
    assert_eq!(replies.len(), 3000);
    assert_eq!(replies[2997..], [1000, 1000, 1000]);
}

#[test]
fn writes_are_applied_though_their_client_leaves_without_reading() {
    let site = three_shards("");
    site.client().send_all(SPREAD.map(|key| ["SET", key, "v"]));
    wait_until("the writes are applied", || sizes(&site) == [1, 1, 1]);
}

#[test]
fn a_declared_length_allocates_nothing() {
    let site = Deployment::start(1, 0, "");
    let before = site.keyway.memory();
    let promises = ["*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$500000000\r\nx", "*50000000\r\n$3\r\nDEL\r\n"];
    let mut clients: Vec<_> = (0..100).map(|_| site.client()).collect();
    for (client, promise) in clients.iter_mut().zip(promises.iter().cycle()) {
        client.send_bytes(promise);
    }
    assert!(clients[98].is_silent_for(A_MOMENT) && clients[99].is_silent_for(A_MOMENT));
    assert_eq!(site.client().call("PING"), "PONG");
    assert!(site.keyway.memory() < before + (16 << 20));
}

#[test]
fn a_request_over_max_request_is_refused() {
    let site = Deployment::start(1, 0, r#"clients.max_request = "1MiB""#);
    site.client().ok(cmd!["SET", "fits", vec![b'x'; 1_000_000]]);
    let many_small = [vec!["RPUSH", "many"], vec!["0123456789"; 100_000]].concat().encode();
    for request in [cmd!["SET", "one", vec![b'x'; 1_100_000]].encode(), many_small] {
        let mut client = site.client();
        // The refusal may come, and the connection close, before all is written.
        let _ = client.write_all(&request);
        assert!(client.replies_until_closed().iter().all(|reply| reply.is_error_with("Protocol error")));
    }
    assert_eq!(sizes(&site), [1]);
}
