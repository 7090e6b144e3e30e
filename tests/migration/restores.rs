//! `keyway restore`: into any deployment, with every check made before the first write.

use std::fs;
use std::path::{Path, PathBuf};

use crate::backups::*;
use crate::fixtures::*;
use crate::relations::build_module;
use crate::snapshot::*;
use crate::support::*;

fn dump_of(node: &Node) -> PathBuf {
    node.save();
    node.dir().join("dump.rdb")
}

#[track_caller]
fn restore(site: &Deployment, path: &Path, options: &[&str]) -> Finished {
    on_path(&site.keyway, "restore", path, options)
}

/// Both the restore and its dry run fail with all of `words`, and change nothing.
#[track_caller]
fn assert_cannot_restore(site: &Deployment, path: &Path, options: &[&str], words: &[&str]) {
    let state =
        || Vec::from_iter(site.masters().map(|node| (size(node), node.call("FUNCTION LIST WITHCODE"))));
    let before = state();
    assert_refused(restore(site, path, options), words);
    assert_refused(restore(site, path, &[options, &["--dry-run"]].concat()), words);
    assert_eq!(state(), before);
}

#[test]
fn old_copies_on_a_shard_that_owned_nothing_are_not_restored() {
    let (old, new, dir) =
        (all_on_a(&Node::builder(), &Node::builder(), ""), Deployment::start(1, 0, ""), scratch_dir());
    old.client().ok("SET kept 1");
    old.shard("b").master.call("SET deleted old");
    let backup = dir.path().join("backup");
    on_path(&old.keyway, "backup", &backup, &[]).success();
    for options in [&["--dry-run"][..], &[]] {
        let report = restore(&new, &backup, options).success();
        assert!(report.contains("their shard owned nothing: 1 key"), "{report}");
    }
    assert_eq!(new.client().call("KEYS *"), ["kept"]);
    restore(&new, &backup.join("2-b.rdb"), &[]).success();
    assert_eq!(new.client().call("MGET kept deleted"), ["1", "old"]);
}

#[test]
fn a_plain_dump_and_then_its_backup_fill_deployments_of_other_sizes_and_placements() {
    let (plain, site, dir) = (Node::start(), Deployment::start(3, 0, ""), scratch_dir());
    populate(&mut plain.client());
    populate_large(&mut plain.client());
    plain.call(["FUNCTION", "LOAD", LIBRARY]);
    let expected = snapshot([&plain]);
    plain.call("SET __keyway__:journal left");

    restore(&site, &dump_of(&plain), &["--dry-run"]).success();
    assert!(site.masters().all(|node| size(node) == 0 && node.call("FUNCTION LIST").items().is_empty()));
    let report = restore(&site, &dump_of(&plain), &[]).success();
    assert_eq!(report.trim(), format!("restored {} keys and 1 function library", expected.len()));
    assert_same(&snapshot(site.masters()), &expected);

    on_path(&site.keyway, "backup", dir.path(), &[]).success();
    let other = "placement.algorithm = \"ketama\"\n[[pin]]\nname = \"large\"\nkeys = [\"large:*\"]";
    let other = Deployment::start(2, 1, other);
    restore(&other, dir.path(), &[]).success();
    assert_same(&snapshot(other.shards.iter().flat_map(|shard| &shard.replicas)), &expected);
    assert!(other.masters().all(|node| node.call("FCALL seven 0") == 7));
    assert_nothing_misplaced(&other.keyway);
}

#[test]
fn what_is_in_the_way_is_named_before_anything_is_written() {
    let few_databases = Node::builder().config("databases 4\nproto-max-bulk-len 1mb");
    let (plain, site) = (Node::start(), Deployment::over(Shard::start_many(2, 0, &few_databases), ""));
    fill(&mut plain.client(), 5000);
    plain.call(["FUNCTION", "LOAD", LIBRARY]);
    let refused_for = |obstacle: &[&str], remedy: &[&str], words: &[&str]| {
        plain.client().pipeline(obstacle.iter().copied());
        assert_cannot_restore(&site, &dump_of(&plain), &[], words);
        plain.client().pipeline(remedy.iter().copied());
    };
    refused_for(&["SELECT 9", "SET far 1"], &["SELECT 9", "DEL far"], &["has no database 9"]);
    refused_for(&["SETRANGE long 2000000 x"], &["DEL long"], &["\"long\"", "proto-max-bulk-len"]);

    let (dump, b) = (dump_of(&plain), &site.shard("b").master);
    b.call(cmd!["CONFIG", "SET", "maxmemory", b.info("used_memory").parse::<u64>().unwrap() + 100_000]);
    assert_cannot_restore(&site, &dump, &[], &["shard \"b\"", "maxmemory"]);
    b.call("CONFIG SET maxmemory 100mb");
    site.client().ok(["FUNCTION", "LOAD", &LIBRARY.replace('7', "8")]);
    assert_cannot_restore(&site, &dump, &[], &["function library \"lib\"", "--replace"]);
    site.client().pipeline(["RPUSH key:4999 mine", "EXPIRE key:4999 1000", "SET other mine"]);
    assert_cannot_restore(&site, &dump, &[], &["\"key:4999\" of database 0 exists already", "--replace"]);

    restore(&site, &dump, &["--replace"]).success();
    assert_filled(&mut site.client(), 5000);
    let replies = site.client().pipeline(["TTL key:4999", "FCALL seven 0", "EXISTS other"]);
    assert_eq!(Vec::from_iter(replies.iter().map(Reply::int)), [-1, 7, 1]);
}

#[test]
fn a_backup_of_format_1_is_restored_whole_unless_a_file_is_torn_damaged_or_too_new() {
    let (site, dir) = (Deployment::start(1, 0, ""), scratch_dir());
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/backup-1");
    let [first, second, manifest] = ["1-a.rdb", "2-b.rdb", "manifest.json"].map(|name| {
        fs::copy(fixture.join(name), dir.path().join(name)).unwrap();
        dir.path().join(name)
    });
    let refused_with = |file: &Path, contents: &[u8], path: &Path, words: &[&str]| {
        let whole = fs::read(file).unwrap();
        fs::write(file, contents).unwrap();
        assert_refused(restore(&site, path, &[]), words);
        assert_eq!(size(&site.shard("a").master), 0);
        fs::write(file, whole).unwrap();
    };
    let (rdb, text) = (fs::read(&second).unwrap(), fs::read_to_string(&manifest).unwrap());
    let (torn, damaged) = (&rdb[..rdb.len() - 20], [&rdb[..rdb.len() - 1], &[!rdb[rdb.len() - 1]]].concat());
    refused_with(&second, torn, dir.path(), &["2-b.rdb is torn"]);
    refused_with(&second, &damaged, dir.path(), &["2-b.rdb is damaged"]);
    refused_with(&first, torn, &first, &["1-a.rdb", "torn"]);
    refused_with(&first, &damaged, &first, &["1-a.rdb", "damaged"]);
    refused_with(&first, &[b"REDIS0999", &rdb[9..]].concat(), &first, &["REDIS0999", "too new", "--server"]);
    refused_with(&first, &rdb.repeat(2), &first, &["1-a.rdb holds several dumps"]);
    refused_with(&first, b"", &first, &["not an RDB file"]);
    refused_with(&first, b"\x1f\x8b\x08", &first, &["gunzip"]);
    let edited = |from: &str, to: &str| text.replacen(from, to, 1).into_bytes();
    refused_with(&manifest, &edited("\"format\": 1", "\"format\": 2"), dir.path(), &["has format 2"]);
    refused_with(&manifest, &edited("215", "\"215\""), &manifest, &["`files[0]`", "a whole number"]);
    refused_with(&manifest, &edited("1-a.rdb", "../1-a.rdb"), dir.path(), &["not the name"]);
    refused_with(&manifest, &text.as_bytes()[..100], dir.path(), &["manifest.json is damaged"]);
    assert_refused(restore(&site, dir.path(), &["--server", "/no/such/server"]), &["/no/such/server"]);
    assert_refused(restore(&site, site.keyway.dir(), &[]), &["no manifest.json"]);

    // As an editor on Windows saves it.
    fs::write(&manifest, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    let report = restore(&site, dir.path(), &[]).success();
    // Shard a had "b", which it owns, and "a" and "d", which it does not. Shard b had "a".
    assert!(report.contains("wrong shard: 2 keys"), "{report}");
    let mut client = site.client();
    assert_eq!(client.ok("MGET a b d").texts(), ["owned", "owned", "misplaced"]);
    client.ok("SELECT 5");
    assert_eq!(
        (client.ok("XLEN events").int(), client.ok("PEXPIRETIME events").int()),
        (1, 4_000_000_000_000)
    );
}

#[test]
fn a_type_that_this_machine_or_the_nodes_lack_is_named() {
    let (library, _dir) = build_module();
    let with_module = Node::builder().config(format!("loadmodule {}", library.display()));
    let (plain, site) = (with_module.start(), Deployment::start(1, 0, ""));
    fill(&mut plain.client(), 3000);
    plain.call("TS.CREATE series");
    let (dump, options) = (dump_of(&plain), ["--module", library.to_str().unwrap()]);
    assert_cannot_restore(&site, &dump, &[], &["TSDB-TYPE", "--module"]);
    assert_cannot_restore(&site, &dump, &options, &["TSDB-TYPE", "\"series\""]);

    let site = Deployment::over(vec![Shard::start("a", 0, &with_module)], "");
    restore(&site, &dump, &options).success();
    assert_eq!(site.client().call("TYPE series"), "TSDB-TYPE");
}

#[test]
fn an_interrupted_restore_runs_again_and_keeps_what_clients_have_written_since() {
    let (plain, site) = (Node::start(), Deployment::start(2, 0, ""));
    fill(&mut plain.client(), 300);
    plain.client().pipeline(["SELECT 1", "SETRANGE large 400000 end"]);
    let dump = dump_of(&plain);
    for kills_proxy in [false, true] {
        let restoring =
            Process::start(command(&site.keyway, "restore", &dump, &["--max-keys-per-second", "5"]));
        let operation = caught(&site.keyway, "restore", |operation| operation["keys_done"] != 0);
        if kills_proxy {
            site.keyway.restart()
        } else {
            restoring.kill()
        }
        failure(&site.keyway, &operation);
        assert!(!restoring.wait_for_exit().success());
    }
    site.client().pipeline(["SET key:299 later", "SELECT 1", "SET large half"]);
    restore(&site, &dump, &[]).success();
    assert_filled(&mut site.client(), 299);
    let replies = site.client().pipeline(["GET key:299", "SELECT 1", "STRLEN large"]);
    assert!(replies[0] == "later" && replies[2] == 400_003, "{replies:?}");

    assert_cannot_restore(&site, &dump, &[], &["301 keys exist already"]);
}

#[test]
fn dumps_of_mixed_servers_are_restored_to_older_nodes() {
    for server in [Server::Redis8, Server::Valkey] {
        let (newer, dir) = (Node::builder().server(server), scratch_dir());
        let site = Deployment::over(Shard::start_many(2, 0, &newer), "");
        let older = Deployment::over(vec![Shard::start("a", 0, &Node::builder().server(Server::System))], "");
        let (program, mut client) = (server.program(), site.client());
        let own_server = ["--server", program.to_str().unwrap()];
        populate(&mut client);
        let expected = snapshot(site.masters());

        populate_field_ttls(&mut client, "fields");
        on_path(&site.keyway, "backup", &dir.path().join("1"), &[]).success();
        assert_cannot_restore(&older, &dir.path().join("1"), &["--server", "redis-server"], &["too new"]);
        assert_cannot_restore(
            &older,
            &dir.path().join("1"),
            &own_server,
            &["\"fields\"", "TTLs on hash fields"],
        );
        let with_fields = snapshot(site.masters());
        client.ok("FLUSHALL");
        restore(&site, &dir.path().join("1"), &own_server).success();
        assert_same(&snapshot(site.masters()), &with_fields);

        client.ok("DEL fields");
        on_path(&site.keyway, "backup", &dir.path().join("2"), &[]).success();
        restore(&older, &dir.path().join("2"), &own_server).success();
        assert_same(&snapshot(older.masters()), &expected);
    }
}
