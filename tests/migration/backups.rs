//! `keyway backup`: one moment of every shard, whatever the nodes allow and whatever goes wrong.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use crate::fixtures::*;
use crate::snapshot::*;
use crate::support::*;

pub const LIBRARY: &str = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";
const LAST_BACKUP: &str = "keyway_last_backup_timestamp_seconds";

/// Runs `keyway VERB PATH OPTIONS…`, with the server under test as the temporary one.
#[track_caller]
pub fn on_path(keyway: &Keyway, verb: &str, path: &Path, options: &[&str]) -> Finished {
    run(&mut command(keyway, verb, path, options))
}

pub fn command(keyway: &Keyway, verb: &str, path: &Path, options: &[&str]) -> Command {
    let mut command = keyway_command();
    command.arg(verb).arg(path).args(options).env("KEYWAY_ADMIN", keyway.admin_url());
    command.env("KEYWAY_SERVER", Server::UnderTest.program());
    command
}

#[track_caller]
pub fn assert_refused(finished: Finished, words: &[&str]) {
    assert!(
        finished.code == Some(1) && words.iter().all(|word| finished.stderr.contains(word)),
        "{finished:?}"
    );
}

/// Waits until the latest operation is one of `kind` that runs and passes `test`.
#[track_caller]
pub fn caught(keyway: &Keyway, kind: &str, test: impl Fn(&Json) -> bool) -> Json {
    wait_for(&format!("a {kind} is under way"), || {
        let latest = keyway.get("/operations").as_array().unwrap().last().cloned();
        latest.filter(|it| it["kind"] == kind && it["state"] == "running" && test(it))
    })
}

fn in_phase(words: &str) -> impl Fn(&Json) -> bool {
    move |operation| operation["phase"].as_str().unwrap().contains(words)
}

/// One field of each file in the manifest.
fn listed(dir: &Path, field: &str) -> Vec<String> {
    let manifest: Json = serde_json::from_slice(&fs::read(dir.join("manifest.json")).unwrap()).unwrap();
    manifest["files"]
        .as_array()
        .unwrap()
        .iter()
        .map(|file| file[field].as_str().unwrap().to_owned())
        .collect()
}

fn names_in(dir: &Path) -> Vec<String> {
    let mut names =
        Vec::from_iter(fs::read_dir(dir).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

/// A plain server on each file.
fn loaded(dir: &Path) -> Vec<Node> {
    let load = |name| Node::builder().config(format!("dir {}\ndbfilename {name}", dir.display())).start();
    listed(dir, "name").into_iter().map(load).collect()
}

#[test]
fn the_files_are_plain_dumps_of_everything_whether_a_node_forks_is_full_or_is_hosted() {
    let shards = vec![
        Shard::start("a", 1, &Node::builder()),
        Shard::start("b", 0, &Node::builder().config("repl-diskless-sync-delay 600")),
        Shard::start("c", 0, &Node::builder().config("rename-command CONFIG \"\"")),
        Shard::start("d", 0, &Node::builder().config("user default on nopass ~* &* +@all -psync -sync")),
        Shard::start(
            "e",
            0,
            &Node::builder().config("rename-command PSYNC \"\"\nrename-command REPLCONF \"\""),
        ),
    ];
    let (site, dir) = (Deployment::over(shards, ""), scratch_dir());
    populate(&mut site.client());
    populate_large(&mut site.client());
    site.client().ok(["FUNCTION", "LOAD", LIBRARY]);
    // As when the hold comes before a proxy has deleted a finished request's record.
    site.masters().for_each(|node| drop(node.call("HSET __keyway__:journal 1.1/0/0 finished")));
    ["b", "d"]
        .iter()
        .for_each(|full| assert_eq!(site.shard(full).master.call("CONFIG SET maxmemory 1"), "OK"));

    let plan = on_path(&site.keyway, "backup", dir.path(), &["--dry-run"]).success();
    assert_eq!((plan.matches("fork").count(), plan.matches("copy").count()), (3, 2), "{plan}");
    assert_eq!((names_in(dir.path()).len(), site.keyway.metric(LAST_BACKUP, &[])), (0, 0.0));
    on_path(&site.keyway, "backup", dir.path(), &[]).success();

    assert_eq!(
        names_in(dir.path()),
        ["1-a.rdb", "2-b.rdb", "3-c.rdb", "4-d.rdb", "5-e.rdb", "manifest.json"]
    );
    assert_eq!(listed(dir.path(), "method"), ["fork", "fork", "fork", "copy", "copy"]);
    assert_eq!(listed(dir.path(), "node")[0], site.shard("a").replicas[0].address());
    let copies = loaded(dir.path());
    assert_same(&snapshot(&copies), &snapshot(site.shards.iter().filter_map(|shard| shard.nodes().last())));
    assert!(copies.iter().all(|copy| copy.call("FCALL seven 0") == 7));
    assert!(copies.iter().all(|copy| copy.call("KEYS __keyway__:*").items().is_empty()));
    let b = &site.shard("b").master;
    assert_eq!(b.call("CONFIG GET repl-diskless-sync-delay")[1], "600");
    assert_eq!(names_in(b.dir()), ["redis.conf"]);

    let manifest: Json =
        serde_json::from_slice(&fs::read(dir.path().join("manifest.json")).unwrap()).unwrap();
    assert_eq!(manifest["topology"], site.keyway.get("/topology"), "it serves as the latest export");

    let taken = site.keyway.metric(LAST_BACKUP, &[]);
    site.keyway.restart();
    assert!(taken > 1e9 && site.keyway.metric(LAST_BACKUP, &[]) == taken);
}

#[test]
fn a_master_that_cannot_save_is_backed_up_by_fork_and_by_copy() {
    let site = Deployment::start(1, 0, "");
    fill(&mut site.client(), 100);
    site.shard("a").master.break_disk();
    for options in [&["--no-fork"][..], &[]] {
        let dir = scratch_dir();
        on_path(&site.keyway, "backup", dir.path(), options).success();
        assert_eq!(Vec::from_iter(loaded(dir.path()).iter().map(size)), [100]);
    }
}

#[test]
fn a_backup_under_traffic_is_one_moment_and_no_client_notices() {
    let (site, spare, dir) = (Deployment::start(3, 1, ""), Deployment::start(2, 0, ""), scratch_dir());
    let bank = Bank::open(&[site.keyway.address()]);
    let mut blocked = site.client();
    blocked.send("BLPOP queue 0");
    for round in 0..3 {
        let path = dir.path().join(round.to_string());
        on_path(&site.keyway, "backup", &path, if round % 3 == 2 { &["--no-fork"] } else { &[] }).success();
        on_path(&spare.keyway, "restore", &path, &["--replace"]).success();
        Bank::assert_balanced(&mut spare.client());
        bank.wait_for_more();
    }
    site.client().ok("RPUSH queue job");
    assert_eq!(blocked.reply()[1], "job");
}

#[test]
fn a_move_and_a_save_are_waited_for_and_a_new_move_is_refused() {
    let (suspended, dir) = (Suspended::start(|client| fill(client, 100)), scratch_dir());
    let site = &suspended.site;
    for node in site.shard("a").nodes() {
        node.client().pipeline(["CONFIG SET rdb-key-save-delay 10000000", "BGSAVE"]);
    }
    let backup = Process::start(command(&site.keyway, "backup", dir.path(), &[]));
    caught(&site.keyway, "backup", in_phase("waiting for operation"));
    suspended.finish();
    caught(&site.keyway, "backup", in_phase("to finish saving"));
    let refusal = site.keyway.post("/moves", everything_to("a"));
    assert!(refusal.status == 409 && refusal.body.contains("back up"), "{}", refusal.body);

    // Nothing is left on it, and a flush ends a save.
    site.shard("a").master.call("FLUSHALL");
    assert!(backup.wait_for_exit().success(), "{}", backup.log());
    assert_eq!(Vec::from_iter(loaded(dir.path()).iter().map(size)), [0, 100]);
}

#[test]
fn an_interrupted_backup_is_no_backup_and_a_whole_one_is_never_overwritten() {
    let (site, dir) = (Deployment::start(2, 0, ""), scratch_dir());
    let (keyway, path) = (&site.keyway, dir.path());
    fill(&mut site.client(), 200);
    let start_slowly = || {
        let backup = Process::start(command(keyway, "backup", path, &["--max-keys-per-second", "2"]));
        (backup, caught(keyway, "backup", |operation| operation["keys_done"] != 0))
    };
    let (backup, operation) = start_slowly();
    assert_refused(on_path(keyway, "backup", path, &[]), &["another backup"]);
    backup.kill();
    assert!(failure(keyway, &operation).contains("has stopped"));
    assert_refused(on_path(keyway, "restore", path, &[]), &["was not finished"]);

    type Interruption<'a> = &'a dyn Fn(&Process, &Json);
    let interruptions: [Interruption; 3] =
        [&|backup, _| backup.signal(Signal::INT), &|_, operation| cancel(keyway, operation), &|_, _| {
            keyway.restart()
        }];
    for interrupt in interruptions {
        let (backup, operation) = start_slowly();
        interrupt(&backup, &operation);
        assert_eq!((backup.wait_for_exit().code(), names_in(path).len()), (Some(1), 0), "{}", backup.log());
        assert_ne!(keyway.outcome(&operation)["state"], "done");
    }
    assert_eq!(keyway.metric(LAST_BACKUP, &[]), 0.0);

    on_path(keyway, "backup", path, &[]).success();
    let whole = fs::read(path.join("manifest.json")).unwrap();
    assert_refused(on_path(keyway, "backup", path, &[]), &["holds a backup already"]);
    assert_eq!(fs::read(path.join("manifest.json")).unwrap(), whole);

    // As after a crash between the files' last move and the manifest's.
    fs::remove_file(path.join("manifest.json")).unwrap();
    assert_refused(on_path(keyway, "backup", path, &[]), &[".rdb, which is no part of a backup"]);
    fs::create_dir(path.join("unfinished")).unwrap();
    fs::write(path.join("unfinished/manifest.json"), whole).unwrap();
    on_path(keyway, "backup", path, &[]).success();
    assert_eq!(names_in(path), ["1-a.rdb", "2-b.rdb", "manifest.json"]);
}

#[test]
fn a_backup_starts_over_when_the_node_that_sends_it_dies() {
    let (site, dir) = (Deployment::start(1, 1, ""), scratch_dir());
    let replica = &site.shard("a").replicas[0];
    fill(&mut site.client(), 10);
    replica.call("CONFIG SET rdb-key-save-delay 10000000");
    let backup = Process::start(command(&site.keyway, "backup", dir.path(), &[]));
    caught(&site.keyway, "backup", in_phase("writing"));
    // Unlike a kill, this ends its child too.
    drop(replica.client().try_call("SHUTDOWN NOSAVE NOW"));
    assert!(backup.wait_for_exit().success(), "{}", backup.log());
    assert_filled(&mut loaded(dir.path())[0].client(), 10);
}

#[test]
fn each_attempt_waits_longer_for_a_slow_request_which_is_then_in_the_backup() {
    let shards = Shard::start_many(2, 0, &Node::builder());
    let relay = Relay::to(&shards[1].master.address());
    let builder = Keyway::builder().shards(&shards[..1]).shard_at("b", &relay.address(), &[]);
    let (keyway, dir) =
        (builder.config("backend.timeout = '60s'\nfailover.hold = '60s'").start(), scratch_dir());
    let (key, mut client) = (keyway.key_on("b", "slow"), keyway.client());
    client.ok(["SET", &key, "first"]);
    relay.stall_after(&["second"], 0);
    client.send(["SET", &key, "second"]);

    let (started, backup) = (Instant::now(), Process::start(command(&keyway, "backup", dir.path(), &[])));
    wait_until("two attempts have given up", || keyway.log().matches("starts over").count() >= 2);
    assert!(started.elapsed() > Duration::from_secs(1 + 2));
    relay.heal();
    assert!(backup.wait_for_exit().success(), "{}", backup.log());
    assert_eq!(loaded(dir.path())[1].call(["GET", &key]), "second");
}

#[test]
fn a_channel_is_only_for_a_running_backup_and_never_for_a_web_page() {
    let site = Deployment::start(1, 0, "");
    let operation = site.keyway.post("/backups", json!({})).ok();
    let path = format!("/api/v1{}/channel", path_of(&operation));
    let open =
        |protocol| http(&site.keyway.admin_address(), "GET", &path, &[("Upgrade", protocol)], "").unwrap();
    assert_eq!(open("websocket").status, 426);
    cancel(&site.keyway, &operation);
    assert_eq!(open("keyway-files/1").status, 409);
}

#[test]
fn the_guide_to_backup_and_restore_works() {
    let system = Node::builder().server(Server::System);
    let (site, spare) = (Deployment::over(Shard::start_many(2, 0, &system), ""), Deployment::start(3, 0, ""));
    let plain = system.start();
    fill(&mut site.client(), 100);
    plain.call("MSET key:0 newer plain yes");
    let mut guide = Guide::open("backup.md", &site.keyway)
        .address("10.0.0.9:6379", &plain.address())
        .replace("/var/", "var/");
    assert!(guide.run("Back up").contains("has 100 keys"));
    assert_eq!(guide.run("Back up").matches("RDB looks OK").count(), 2);
    guide.switch_to(&spare.keyway);
    assert!(guide.run("Restore").contains("would restore 100 keys"));
    assert_filled(&mut spare.client(), 100);
    guide.run("Restore");
    assert_eq!(spare.client().ok("MGET key:0 key:1 plain").texts(), ["newer", "1", "yes"]);
}

#[test]
fn the_guide_to_one_plain_redis_works_under_traffic() {
    let (site, plain) = (Deployment::start(2, 0, ""), Node::start());
    fill(&mut site.client(), 100);
    site.client().ok(["FUNCTION", "LOAD", LIBRARY]);
    let guide = Guide::open("one-redis.md", &site.keyway).address("10.0.0.9:6379", &plain.address());
    let (writers, bank) = (Writers::start(&site.keyway.address(), 1), Bank::open(&[site.keyway.address()]));
    guide.run("Gather the keys");
    drop(bank);
    writers.audit(&mut plain.client()).assert_unnoticed();
    site.keyway.stop();
    guide.run("Remove keyway's marks");

    assert_filled(&mut plain.client(), 100);
    Bank::assert_balanced(&mut plain.client());
    assert_eq!(plain.call("FCALL seven 0"), 7);
    assert_eq!(plain.call("ACL USERS").texts(), ["default"]);
    assert!(
        !plain.call("INFO keyspace").text().contains("db1")
            && plain.call("KEYS __keyway__*").items().is_empty()
    );
}
