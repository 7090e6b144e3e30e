//! `keyway pin`, the hints that lead to it, and what keeps a change of pins from doing harm.

use std::collections::BTreeSet;
use std::process::Command;
use std::{fs, thread};

use serde_json::{Value, json};

use crate::support::*;
use crate::{assert_fails, cli, json_of};

/// Runs the `keyway pin add` that ends `text` in a shell, as an operator would paste it.
#[track_caller]
fn paste(keyway: &Keyway, text: &str) {
    let command = &text[text.rfind("keyway pin add").expect(text)..];
    let mut shell = Command::new("sh");
    shell
        .args(["-c", &format!(r#"keyway() {{ "$0" "$@"; }}; {command}"#)])
        .arg(keyway_command().get_program());
    run(shell.env("KEYWAY_ADMIN", keyway.admin_url()).current_dir(keyway.dir())).success();
}

/// One field of each pin.
fn listed(keyway: &Keyway, field: &str) -> Vec<String> {
    keyway
        .get("/pins")
        .as_array()
        .unwrap()
        .iter()
        .map(|pin| pin[field].as_str().unwrap().to_owned())
        .collect()
}

fn shards_with_pins(keyway: &Keyway) -> usize {
    BTreeSet::from_iter(listed(keyway, "shard")).len()
}

/// A config with pins on `NAME:*`, whose names all lie in the first third of the slots.
fn crowded(names: usize) -> String {
    let pin = |name: &&str| format!("[[pin]]\nname = '{name}'\nkeys = ['{name}:*']\n");
    ["b", "f", "j", "n"].iter().take(names).map(pin).collect()
}

/// Runs `work` while a client repeats `requests`.
fn under_traffic<T: Send>(keyway: &Keyway, requests: &[&str], work: impl FnOnce() -> T + Send) -> T {
    let mut client = keyway.client();
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        wait_until("the work is done", || {
            assert!(!client.pipeline(requests.iter().copied()).iter().any(Reply::is_error));
            worker.is_finished()
        });
        worker.join().unwrap()
    })
}

#[test]
fn the_hint_in_an_error_makes_the_request_work_and_keeps_the_other_pins() {
    let site = Deployment::start(3, 0, &format!("{REFUSE}\n{}", crowded(2)));
    let mut client = site.client();
    client.pipeline(["SADD b:1 x", "SADD red:1 x", "SADD green7 x", "SUNION b:1 b:2"]);
    let odd = b"-$(touch made)'\"`\xff\n[*".to_vec();
    for request in [
        cmd!["SINTER", "red:1", "green7"],
        cmd!["SINTER", "blue:1", "b:1", "white"],
        cmd!["SINTER", "red:1", "f:1"],
        cmd!["SINTER", odd, "x".repeat(100)],
        cmd!["EVAL", "return redis.call('SCARD', 'any')", 0],
    ] {
        paste(&site.keyway, &client.fails(request.clone(), "CROSSSLOT"));
        client.ok(request);
    }
    assert!(!site.keyway.dir().join("made").exists());
    assert_eq!(client.call("SINTER red:1 green7 green8"), Reply::Array(Vec::new()));
    assert_eq!(client.call("SUNION b:1 b:2 white"), ["x"]);
    assert_eq!(json_of(&site.keyway, "audit")["result"]["misplaced"], 0);
}

#[test]
fn a_change_names_the_pins_that_it_drops_and_needs_force_to_break_what_was_seen() {
    let site = Deployment::start(2, 0, &format!("{REFUSE}\n{}", crowded(4)));
    let (keyway, mut client) = (&site.keyway, site.client());
    client.pipeline(["RPUSH b:new 1", "MULTI", "SET f:1 a", "SET f:2 b", "EXEC", "RPOPLPUSH b:new b:taken"]);
    client.pipeline([cmd!["EVAL", "return 1", 1, "j:1"], cmd!["SUNION", "{u}:a", "{u}:b"]]);
    let file = keyway.dir().join("pins.toml");
    fs::write(&file, "[[pin]]\nname = 'f'\nkeys = ['f:1*']").unwrap();
    let replace = format!("placement --pins {}", file.display());

    let plan = cli(keyway, &format!("{replace} --dry-run")).success();
    for part in [r#"drops the pin "b""#, r#"narrows the pin "f""#, "RPOPLPUSH", "f:2", "it needs --force"] {
        assert!(plan.contains(part), "{plan}");
    }
    assert_fails(
        cli(keyway, &replace),
        1,
        r#"which drops "b", "j", "n" and narrows "f", regardless, use --force"#,
    );
    assert_fails(cli(keyway, "pin remove j"), 1, "EVAL");
    assert_fails(cli(keyway, "pin add half --keys {u}:a"), 1, "SUNION");
    assert_fails(cli(keyway, "pin add part --keys b:new"), 1, r#"narrows "b""#);
    assert_fails(cli(keyway, "placement --hash-tag ()"), 1, "{u}:a");
    assert_eq!(listed(keyway, "name"), ["b", "f", "j", "n"]);

    cli(keyway, "pin remove n").success();
    assert!(cli(keyway, "pin remove b --force").success().contains(r#"remove the pin "b""#));
    assert_eq!(listed(keyway, "name"), ["f", "j"]);
    assert_eq!(client.call("LRANGE b:taken 0 -1"), ["1"]);

    cli(keyway, "placement --cross-shard atomic").success();
    let plan = json_of(keyway, "pin remove f --dry-run");
    assert!(
        plan["needs_force"] == false && plan["warnings"][1].to_string().contains("keep working"),
        "{plan:#}"
    );
    cli(keyway, "pin remove f").success();
}

#[test]
fn a_pin_is_changed_only_as_asked() {
    let site = Deployment::start(2, 0, &crowded(1));
    let keyway = &site.keyway;
    assert_fails(cli(keyway, "pin add b --keys x:*"), 1, "--extend");
    assert_fails(cli(keyway, "pin add x --before nobody"), 1, r#"no pin "nobody""#);
    assert_fails(cli(keyway, "pin add x --to z"), 1, r#"no shard "z""#);
    assert_fails(cli(keyway, "pin remove x"), 1, r#"no pin "x""#);
    assert_fails(keyway.cli(&["pin", "add", ""]), 1, "name");
    assert_eq!(keyway.delete("/pins/b?dry_run=true").ok()["pins"][0]["change"], "dropped");

    cli(keyway, "pin add b --extend --keys x:*").success();
    cli(keyway, "pin add a/ü? --db 1 --except c:* --to b").success();
    let pins = json!([{"name": "b", "keys": ["b:*", "x:*"]}, {"name": "a/ü?", "db": 1, "except": ["c:*"]}]);
    assert_eq!(keyway.get("/topology")["pins"], pins);
    assert_eq!(listed(keyway, "shard"), ["a", "b"]);
    cli(keyway, "pin remove a/ü?").success();
    cli(keyway, "pin add b --replace --keys y:*").success();
    let list = cli(keyway, "pin list").success();
    assert_eq!(Vec::from_iter(list.split_whitespace().skip(5)), ["b", "a", "all", "y:*"]);
}

#[test]
fn pins_spread_as_they_are_made_and_as_shards_come_and_go_and_stay_where_they_are_moved() {
    let (site, spare) = (Deployment::start(2, 0, ""), Node::start());
    let (keyway, mut client) = (&site.keyway, site.client());
    for name in ["b", "f", "j"] {
        client.ok(format!("MSET {name}:1 one {name}:2 two {{{name}}}:3 three").as_str());
        cli(keyway, &format!("pin add {name} --keys {name}:*")).success();
    }
    assert_eq!(listed(keyway, "shard"), ["a", "b", "a"]);
    cli(keyway, &format!("shard add c {}", spare.address())).success();
    assert_eq!(shards_with_pins(keyway), 3);
    assert_eq!(json_of(keyway, "rebalance --dry-run")["moves"], json!([]));

    let writers = Writers::start(&keyway.address(), 1);
    cli(keyway, "pin move f --to c").success();
    cli(keyway, "rebalance --weight a=9 --weight b=9").success();
    assert_eq!([keyway.locate("f:1"), keyway.locate("{f}:3")], ["c", "c"]);
    cli(keyway, "shard remove c").success();
    assert_eq!(shards_with_pins(keyway), 2);
    writers.audit(&mut client).assert_unnoticed();
    assert_eq!(client.call("MGET b:1 f:2 {j}:3 {f}:3"), ["one", "two", "three", "three"]);
    assert_eq!(json_of(keyway, "audit")["result"]["misplaced"], 0);
}

#[test]
fn a_rebalance_by_load_goes_by_command_time_and_parts_busy_pins() {
    let site = Deployment::start(2, 0, &crowded(3));
    let keyway = &site.keyway;
    assert_eq!(listed(keyway, "shard"), ["a", "a", "a"]);
    site.client().pipeline(["SETBIT b:bits 9000000 1", "SETBIT f:bits 9000000 1"]);
    assert_fails(cli(keyway, "rebalance --by load --seconds 99"), 1, "`seconds`");
    assert!(cli(keyway, "rebalance --by load --seconds 0.1 --dry-run").success().contains("idle"));

    // By the number of requests, j would be the one to get a shard to itself.
    let slow = ["BITCOUNT b:bits", "BITCOUNT f:bits"];
    let requests = [&slow[..], &slow, &["GET j:1"; 12]].concat();
    let plan = under_traffic(keyway, &requests, || {
        let plan = json_of(keyway, "rebalance --by load --seconds 0.5 --dry-run");
        cli(keyway, "rebalance --by load --seconds 0.5").success();
        plan
    });
    let load = |field: &str| plan["shards"][0][field].as_f64().unwrap();
    assert!(load("load_before") == 1.0 && (0.3..0.7).contains(&load("load")), "{plan:#}");
    assert_ne!(keyway.locate("b:bits"), keyway.locate("f:bits"));
    assert_eq!(site.client().pipeline(slow), [1, 1]);
    let is_measured =
        |node: &Value| node["load"].is_number() && node["commands_per_second"].as_u64() > Some(0);
    wait_until("status has the load", || keyway.get("/nodes").as_array().unwrap().iter().all(is_measured));
}

#[test]
fn status_shows_the_refusals_of_every_proxy_and_its_requests_guard_the_pins() {
    let (etcd, shards) = (Etcd::start(), Shard::start_many(2, 0, &Node::builder()));
    let config = format!("state.etcd = [{:?}]\n{REFUSE}\n{}", etcd.url(), crowded(1));
    let builder = Keyway::builder().shards(&shards).config(config);
    let [leader, member] = [builder.start(), builder.start()];
    wait_until("both proxies are listed", || leader.get("/proxies").as_array().unwrap().len() == 2);
    let mut client = member.client();
    client.pipeline(["SUNION b:1 b:2", "SUNION red green"]);
    let status = cli(&leader, "status").success();
    assert!(
        status.starts_with("healthy") && status.contains("1 request refused in the last minute"),
        "{status}"
    );
    assert_fails(cli(&leader, "pin remove b"), 1, "b:2");

    client.pipeline(["SUNION red green"; 20]);
    let status = cli(&leader, "status").success();
    assert!(status.starts_with("DEGRADED: refused requests are rising"), "{status}");
    assert!(status.contains("(21 crossslot), RISING") && status.contains("keyway pin add red"), "{status}");
}

#[test]
fn status_quotes_a_request_that_it_counts_as_refused_and_not_an_outage() {
    let site = Deployment::start(1, 0, "failover.hold = '100ms'");
    let mut client = site.client();
    assert!(client.call("SWAPDB 0 1").is_error());
    site.shard("a").master.kill();
    wait_until("the outage is logged", || {
        client.call("GET a").is_error() && site.keyway.get("/events").to_string().contains("CLUSTERDOWN")
    });
    let status = cli(&site.keyway, "status").success();
    assert!(status.contains("the latest: ERR keyway does not serve SWAPDB"), "{status}");
}

#[test]
fn advice_under_atomic_ranks_a_pin_for_each_group_with_its_load_and_its_command() {
    let site = Deployment::start(1, 0, "");
    let keyway = &site.keyway;
    site.client().ok("SETBIT rare:bits 9000000 1");
    let often = ["SUNION often:a often:b"; 5];
    let requests = [&often[..], &["SUNION rare:a rare:b", "BITCOUNT rare:bits"]].concat();
    let advice = under_traffic(keyway, &requests, || json_of(keyway, "advise --seconds 1")["result"].take());
    assert!(!advice.to_string().contains("CROSSSLOT"), "{advice:#}");
    let ranking = advice["ranking"].as_array().unwrap();
    assert_eq!(Vec::from_iter(ranking.iter().map(|pin| &pin["name"])), ["often", "rare"]);
    let load = |rank: usize| ranking[rank]["load_share"].as_f64().unwrap();
    assert!(load(1) > load(0) && (load(0) + load(1) - 1.0).abs() < 0.01, "{advice:#}");

    keyway.operate("/pins", ranking[0]["request"].clone());
    let text = cli(keyway, "advise --seconds 0").success();
    paste(keyway, text.lines().find(|line| line.contains("keyway pin add")).expect(&text));
    assert_eq!(keyway.get("/topology")["pins"], advice["pins"]);
}

#[test]
fn advice_counts_the_time_that_requests_spent_across_shards_until_their_pin_is_added() {
    let site = Deployment::start(2, 0, "");
    let (keyway, mut client) = (&site.keyway, site.client());
    let union = cmd!["SUNION", keyway.key_on("a", "set:"), keyway.key_on("b", "set:")];
    (0..7).for_each(|_| drop(client.ok(union.clone())));
    let ranking = || json_of(keyway, "advise --seconds 0")["result"]["ranking"].take();
    let best = ranking()[0].take();
    assert!(best["requests"] == 7 && best["seconds_saved"].as_f64() > Some(0.0), "{best:#}");

    paste(keyway, best["command"].as_str().unwrap());
    client.ok(union);
    assert_eq!(ranking(), json!([]));
}
