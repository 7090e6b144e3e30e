use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::*;
use crate::{assert_fails, cli, json_of};

fn with_keys(shards: usize, keys: usize) -> Deployment {
    let site = Deployment::start(shards, 0, "");
    site.client().pipeline((0..keys).map(|n| cmd!["SET", format!("key:{n}"), n]));
    site
}

#[test]
fn a_shard_is_planned_added_and_removed() {
    let (site, spare) = (with_keys(2, 900), Shard::start("c", 1, &Node::builder()));
    let add = format!("shard add c {} --replica {}", spare.master.address(), spare.replicas[0].address());
    let plan = cli(&site.keyway, &format!("{add} --dry-run"));
    assert!(plan.stderr.contains("nothing has changed"));
    assert!(plan.success().contains("FROM  TO"));
    assert_eq!(site.keyway.get("/operations"), json!([]));

    let added = cli(&site.keyway, &add);
    assert!(added.stderr.contains("keyway cancel 1"), "{added:?}");
    assert!(added.success().starts_with("operation 1 done"));
    assert_eq!(site.keyway.shard("c")["replicas"], json!([spare.replicas[0].address()]));
    assert_fails(cli(&site.keyway, &add), 1, "\"c\"");

    cli(&site.keyway, "shard remove c --dry-run").success();
    assert_eq!(json_of(&site.keyway, "shard remove c")["state"], "done");
    assert_eq!(site.client().call("DBSIZE"), 900);
    assert_eq!(cli(&site.keyway, "operations").success().lines().count(), 3);
    assert!(cli(&site.keyway, "events").success().contains("asked to remove the shard c"));
}

#[test]
fn slots_move_by_hand_and_by_weight() {
    let site = with_keys(2, 200);
    cli(&site.keyway, "move 0-99,200 --to b").success();
    assert_eq!(site.keyway.shard("b")["slots"], json!([[0, 99], [200, 200], [8192, 16383]]));
    cli(&site.keyway, "rebalance --weight a=3").success();
    assert!(cli(&site.keyway, "status").success().contains(" 12,288 "));
    cli(&site.keyway, "rebalance --by memory --dry-run").success();
    assert_fails(cli(&site.keyway, "move 0 --to z"), 1, "no shard \"z\"");
}

#[test]
fn a_pins_file_is_read_by_the_rules_of_the_config_and_its_mistakes_are_named() {
    let site = with_keys(1, 0);
    let apply = |text: &str| {
        fs::write(site.keyway.dir().join("pins"), text).unwrap();
        cli(&site.keyway, &format!("placement --pins {}", site.keyway.dir().join("pins").display()))
    };
    assert_fails(
        apply("[\n{\"name\": \"a\"},\n{\"name\" \"b\"}\n]"),
        1,
        "not valid JSON: expected `:` at line 3",
    );
    assert_fails(apply(r#"[{"name": "a", "db": "1"}]"#), 1, "`[0].db`: expected a whole number");
    assert_fails(apply("[[pin]]\nname = 'a'\ndb = 'one'"), 1, "line 3: `pin.db`: expected a whole number");
    assert_fails(apply("[[pin]]\nname = ''"), 1, "line 2: `pin.name`: a pin needs a name");
    apply("[[pin]]\nname = 'a'\ndb = \"1\"\nkeys = 'q:*'").success();
    assert_eq!(site.keyway.get("/topology")["pins"], json!([{"name": "a", "db": 1, "keys": ["q:*"]}]));
}

#[test]
fn status_tells_of_lost_data_until_that_is_dismissed() {
    let site = with_keys(1, 10);
    site.shard("a").master.restart_empty();
    wait_until("the loss is noted", || site.keyway.get("/losses")[0]["shard"] == "a");
    site.keyway.restart();
    assert!(cli(&site.keyway, "status").success().contains("whatever the shard held is lost"));
    cli(&site.keyway, "dismiss a").success();
    assert!(!cli(&site.keyway, "status").success().contains("lost"));
}

#[test]
fn a_slow_move_shows_its_progress_and_can_be_cancelled() {
    let site = with_keys(2, 2000);
    let started = json_of(&site.keyway, "move 0-8191 --to b --max-keys-per-second 10 --no-wait");
    assert_eq!(started["state"], "running");
    let mut command = keyway_command();
    command.args(["wait", "--admin", &site.keyway.admin_url()]);
    let follower = Process::start(command);
    follower.wait_for_log(" left");
    assert!(cli(&site.keyway, "status").success().contains("running"));

    assert!(cli(&site.keyway, "cancel").success().starts_with("operation 1 cancelled"));
    assert_eq!(follower.wait_for_exit().code(), Some(1));
    assert_fails(cli(&site.keyway, "cancel"), 1, "no operation is running");
    assert_fails(cli(&site.keyway, "wait 7"), 1, "no operation 7");
}

#[test]
fn on_a_terminal_progress_is_a_bar() {
    let site = with_keys(2, 600);
    let on_a_terminal = "import pty, sys; pty.spawn(sys.argv[1:])";
    let mut command = Command::new("python3");
    command.args(["-c", on_a_terminal]).arg(keyway_command().get_program()).env("TERM", "xterm");
    command.args(["move", "0-8191", "--to", "b", "--rate", "150", "--admin", &site.keyway.admin_url()]);
    let screen = run(command.stdin(std::process::Stdio::null())).success();
    assert!(screen.contains("[===") && screen.contains("operation 1 done"), "{screen:?}");
}

#[test]
fn following_an_operation_outlasts_a_crash_of_the_proxy() {
    let site = with_keys(2, 600);
    let mut command = keyway_command();
    command.args(["move", "0-8191", "--to", "b", "--rate", "150", "--admin", &site.keyway.admin_url()]);
    let mover = Process::start(command);
    mover.wait_for_log("operation 1:");
    site.keyway.restart();
    assert!(mover.wait_for_exit().success());
    assert_eq!(site.keyway.shard("a")["slots"], json!([]));
}

#[test]
fn a_replica_is_added_promoted_and_its_old_master_removed() {
    let (site, spare) = (with_keys(1, 10), Node::start());
    cli(&site.keyway, &format!("replica add a {}", spare.address())).success();
    cli(&site.keyway, &format!("switchover a --to {}", spare.address())).success();
    assert_eq!(site.keyway.master_of("a"), spare.address());
    cli(&site.keyway, &format!("replica remove a {}", site.shard("a").master.address())).success();
    assert_eq!(site.keyway.shard("a")["replicas"], json!([]));
    assert_fails(cli(&site.keyway, "switchover a"), 1, "replica");
}

#[test]
fn what_advise_and_placement_print_is_what_placement_reads() {
    let site = with_keys(1, 10);
    site.client().pipeline(["RPUSH jobs:wait 1", "RPOPLPUSH jobs:wait jobs:active"]);
    let file = site.keyway.dir().join("pins.toml");
    let apply = |text: String| {
        fs::write(&file, text).unwrap();
        cli(&site.keyway, &format!("placement --pins {}", file.display())).success();
        site.keyway.get("/topology")["pins"].clone()
    };
    let advised = apply(cli(&site.keyway, "advise --seconds 0").success());
    assert!(advised[0]["name"].is_string());
    let shown = cli(&site.keyway, "placement").success();
    cli(&site.keyway, "placement --no-pins").success();
    assert_eq!(json_of(&site.keyway, "placement")["pins"], json!([]));
    assert_eq!(apply(shown), advised);

    cli(&site.keyway, "placement --no-pins").success();
    json_of(&site.keyway, "advise --seconds 0 --apply");
    assert_eq!(site.keyway.get("/topology")["pins"], advised);
}

#[test]
fn a_conversion_is_planned_and_audited() {
    let site = with_keys(2, 300);
    let plan = cli(&site.keyway, "placement --dry-run").success();
    assert!(["slots", "ketama", "modulo", "%"].iter().all(|word| plan.contains(word)), "{plan}");
    cli(&site.keyway, "placement --algorithm ketama --hash murmur").success();
    assert!(cli(&site.keyway, "status").success().contains("placed by ketama"));
    assert_eq!(json_of(&site.keyway, "audit")["result"]["misplaced"], 0);

    let stray = site.keyway.key_on("a", "stray");
    site.shard("b").master.call(cmd!["SET", stray, 1]);
    let audit = cli(&site.keyway, "audit").success();
    assert!(audit.contains("1 misplaced key") && audit.contains(&stray), "{audit}");
}

#[test]
fn an_export_is_imported_unless_it_is_outdated() {
    let site = with_keys(2, 10);
    let file = site.keyway.dir().join("topology.json");
    fs::write(&file, cli(&site.keyway, "topology export").success()).unwrap();
    let import = format!("topology import {}", file.display());
    assert!(cli(&site.keyway, &import).success().starts_with("imported: 2 shards"));
    cli(&site.keyway, "move 0-99 --to b").success();
    assert_fails(cli(&site.keyway, &import), 1, "epoch");
    fs::write(&file, "[]").unwrap();
    assert_fails(cli(&site.keyway, &import), 1, "JSON object");
}

#[test]
fn pins_on_stdin_are_decoded_as_a_file_is() {
    let site = with_keys(1, 1);
    let file = site.keyway.dir().join("pins.toml");
    let text = "\u{feff}[[pin]]\r\nname = 'jobs'\r\nkeys = ['größe:*']\r\n";
    fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let mut command = keyway_command();
    command.args(["placement", "--pins", "-", "--admin", &site.keyway.admin_url()]);
    run(command.stdin(fs::File::open(&file).unwrap())).success();
    assert_eq!(site.keyway.get("/topology")["pins"][0]["keys"], json!(["größe:*"]));

    for (bytes, cause) in
        [(&b"[[pin]]\n# caf\xe9"[..], "line 2 is not UTF-8"), ("a = “b”".as_bytes(), "straight quotes")]
    {
        fs::write(&file, bytes).unwrap();
        assert_fails(run(command.stdin(fs::File::open(&file).unwrap())), 1, cause);
    }
}
