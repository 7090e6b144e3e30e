use std::fs::File;
use std::io::read_to_string;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

const DROPPED: &str = "keyway_log_lines_dropped_total";

fn json_lines(keyway: &Keyway) -> Vec<Value> {
    keyway.log().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

#[test]
fn a_json_log_has_one_object_a_line_and_the_ports_that_were_bound() {
    let node = Node::start();
    let config = "log.format = 'json'\nlisten = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'";
    let keyway = Keyway::builder().shard("a", &node, &[]).config(config).spawn();
    keyway.wait_for_log("\"serving\"");
    let serving = json_lines(&keyway).into_iter().find(|line| line["message"] == "serving").unwrap();
    assert_eq!(Client::connect(serving["listen"].as_str().unwrap()).call("PING"), "PONG");
    assert_eq!(http(serving["admin"].as_str().unwrap(), "GET", "/readyz", &[], "").unwrap().status, 200);
    assert!(keyway.stop().success());
    for line in json_lines(&keyway) {
        assert!(["timestamp", "level", "message"].iter().all(|field| line[field].is_string()), "{line}");
    }
}

#[test]
fn a_start_that_fails_says_why_in_the_logs_format() {
    let (node, taken) = (Node::start(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let address = taken.local_addr().unwrap();
    let config = format!("log.format = 'json'\nlisten = '{address}'");
    let keyway = Keyway::builder().shard("a", &node, &[]).config(config).spawn();
    assert_eq!(keyway.wait_for_exit().code(), Some(1));
    let last = json_lines(&keyway).pop().unwrap();
    assert_eq!(last["level"], "ERROR");
    assert!(last["message"].as_str().unwrap().contains(&format!("{address}: the address is in use")));
}

#[test]
fn a_callers_text_cannot_forge_a_line_of_the_log() {
    let site = Deployment::start(1, 0, "");
    assert_eq!(site.keyway.post("/freeze", json!({"x\nERROR forged\u{1b}[2J": 1})).status, 400);
    let log = site.keyway.log();
    assert!(log.contains("forged") && !log.contains("\nERROR forged") && !log.contains('\u{1b}'), "{log}");
}

#[test]
fn a_log_that_cannot_be_written_stops_nothing() {
    let node = Node::start();
    let to_a_full_disk = ["sh", "-c", r#"ulimit -f 8; trap '' XFSZ; exec "$0" "$@""#];
    let keyway = Keyway::builder().shard("a", &node, &[]).wrapped_in(&to_a_full_disk).start();
    for _ in 0..200 {
        assert_eq!(keyway.post("/freeze", json!({"unknown": 1})).status, 400);
    }
    assert!(keyway.log().len() <= 8192);
    assert!(keyway.metric(DROPPED, &[]) > 0.0);
    assert!(keyway.stop().success());
}

/// A proxy whose stderr is a pipe, and the end to read from.
fn logging_to_a_pipe(builder: KeywayBuilder) -> (Keyway, File) {
    let dir = scratch_dir();
    let pipe = dir.path().join("pipe");
    run(Command::new("mkfifo").arg(&pipe)).success();
    let redirect = ["sh", "-c", r#"exec "$0" "$@" >"$PIPE" 2>&1"#];
    let keyway = builder.env("PIPE", pipe.to_str().unwrap()).wrapped_in(&redirect).spawn();
    (keyway, File::open(pipe).unwrap())
}

/// Causes long lines until the pipe and the queue are both full.
fn flood_the_log(keyway: &Keyway) {
    keyway.wait_until_ready();
    let path = format!("/shards/{}", "%F0%9F%90%9F".repeat(400));
    wait_until("lines are dropped", || {
        (0..50).for_each(|_| assert!(keyway.delete(&path).status >= 400));
        keyway.metric(DROPPED, &[]) > 0.0
    });
}

#[test]
fn a_log_that_nobody_reads_stalls_neither_clients_nor_the_exit() {
    let node = Node::start();
    let (keyway, _unread) = logging_to_a_pipe(Keyway::builder().shard("a", &node, &[]));
    flood_the_log(&keyway);
    // The worker logs the refusal.
    assert_eq!(keyway.client().pipeline(["SHUTDOWN", "SET k v"])[1], "OK");
    assert!(keyway.stop().success());
}

#[test]
fn a_reader_that_comes_late_gets_the_last_lines_and_the_number_dropped() {
    let node = Node::start();
    let (keyway, pipe) = logging_to_a_pipe(Keyway::builder().shard("a", &node, &[]));
    flood_the_log(&keyway);
    keyway.signal(Signal::TERM);
    let log = read_to_string(pipe).unwrap();
    assert!(log.contains("lines of this log were dropped") && log.contains("INFO stopped\n"));
    assert!(log.len() < 3 << 20, "{} bytes were kept", log.len());
}

#[test]
fn a_fatal_error_gets_through_a_pipe() {
    let (node, taken) = (Node::start(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let config = format!("listen = '{}'", taken.local_addr().unwrap());
    let (keyway, pipe) = logging_to_a_pipe(Keyway::builder().shard("a", &node, &[]).config(config));
    assert_eq!(keyway.wait_for_exit().code(), Some(1));
    assert!(read_to_string(pipe).unwrap().contains("the address is in use"));
}
