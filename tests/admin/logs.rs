use serde_json::{Value, json};

use crate::support::*;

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
    assert!(keyway.stop().success());
}
