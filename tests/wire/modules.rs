//! Commands of modules whose declared keys are wrong or missing. `modules.c` stands in for the modules.

use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::support::*;

const UNNAMED: [&str; 3] = ["FT.SEARCH index *", "TS.MRANGE - + FILTER a=b", "OTHER.LIST all"];

/// The folder holds the module.
fn with_module(shards: usize, replicas: usize, config: &str) -> (Deployment, TempDir) {
    with_module_on(Server::UnderTest, shards, replicas, config)
}

fn with_module_on(server: Server, shards: usize, replicas: usize, config: &str) -> (Deployment, TempDir) {
    let dir = scratch_dir();
    let library = dir.path().join("modules.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/wire/modules.c");
    run(Command::new("cc").args(["-shared", "-fPIC", "-Wall", "-Werror", source, "-o"]).arg(&library))
        .success();
    let node = Node::builder().server(server).config(format!("loadmodule {}", library.display()));
    (Deployment::over(Shard::start_many(shards, replicas, &node), config), dir)
}

#[test]
fn json_mget_gives_the_values_of_all_shards() {
    let (site, _module) = with_module(3, 0, "clients.split_transactions = ['*']");
    for mut client in [site.client(), site.client().resp3()] {
        client.ok("MSET a:3 1 b:3 2 c:3 3 a:7 4");
        assert_eq!(client.call("JSON.MGET a:3 b:3 c:3 a:7 $"), ["1", "2", "3", "4"]);
        assert_eq!(client.call("JSON.MGET c:3 $"), ["3"]);
        assert!(client.call("JSON.MGET a:3 b:7 $")[1].is_nil());
        assert_eq!(client.pipeline(["MULTI", "JSON.MGET c:3 b:3 $", "EXEC"])[2][0], ["3", "2"]);
        client.fails("JSON.MGET a:3", "wrong number of arguments");
    }
    assert!(!site.keyway.metrics().contains("json.mget"));
}

#[test]
fn with_several_shards_a_modules_command_never_sees_only_a_part_of_its_keys() {
    let (site, _module) = with_module(3, 0, REFUSE);
    let mut client = site.client();
    for request in UNNAMED.into_iter().chain(["FT.AGGREGATE index *", "FT.CURSOR READ index 42"]) {
        client.fails(request, "does not name its keys");
        assert!(client.pipeline(["MULTI", "INCR a:3", request, "EXEC"])[3].is_error_with("does not name"));
    }
    assert!(client.call("GET a:3").is_nil());
    client.fails("TS.CREATERULE a:3 b:3 AGGREGATION avg 60", "CROSSSLOT");
    client.fails("CMS.MERGE a:3 2 {a:3}x b:3", "CROSSSLOT");
    assert_eq!(client.call("CMS.MERGE a:3 1 {a:3}x WEIGHTS 2"), "CMS.MERGE");
    assert_eq!(client.call("FT.SUGGET b:3 prefix"), "FT.SUGGET");
}

#[test]
fn with_one_shard_commands_without_named_keys_are_forwarded_and_stand_against_a_second() {
    let (site, _module) = with_module(1, 0, "");
    let (mut client, spare) = (site.client(), Node::start());
    assert_eq!(client.pipeline(UNNAMED), ["FT.SEARCH", "TS.MRANGE", "OTHER.LIST"]);
    assert_eq!(client.pipeline(["MULTI", UNNAMED[1], "EXEC"])[2], ["TS.MRANGE"]);
    assert_eq!(client.call("FT.CONFIG GET TIMEOUT"), "FT.CONFIG");
    client.fails("FT.CONFIG SET TIMEOUT 1", "a single node");

    let refusal = site.keyway.post("/shards", json!({"name": "b", "master": spare.address()})).body;
    assert!(refusal.contains("FT.SEARCH, OTHER.LIST, TS.MRANGE"), "{refusal}");
    let advice = site.keyway.operate("/advice", json!({"seconds": 0}))["result"].take();
    assert_eq!(advice["findings"][0]["commands"], json!(["ft.search", "other.list", "ts.mrange"]));
    assert_eq!(advice["pins"], json!([]));
}

#[test]
fn mixed_servers_that_report_no_key_specifications_get_the_same_rows() {
    let (site, _module) = with_module_on(Server::Redis6, 2, 0, "");
    let (mut client, keys) = (site.client(), ["a", "b"].map(|shard| site.keyway.key_on(shard, "key")));
    client.ok(cmd!["MSET", keys[0], 1, keys[1], 2]);
    assert_eq!(client.call(cmd!["JSON.MGET", keys[0], keys[1], "$"]), ["1", "2"]);
    for request in UNNAMED {
        client.fails(request, "does not name its keys");
    }
}

#[test]
fn a_modules_command_is_unknown_where_the_nodes_lack_the_module() {
    let site = Deployment::start(2, 0, "");
    for request in UNNAMED.into_iter().chain(["JSON.MGET a:3 b:3 $", "CMS.MERGE a:3 1 b:3"]) {
        assert_eq!(site.client().call(request).error(), site.shards[0].master.client().call(request).error());
    }
}

#[test]
fn a_limited_user_gains_nothing_through_a_modules_command() {
    let users = "clients.user = [{ name = 'team', password = 'p', keys = ['own:*'] },
        { name = 'reader', password = 'p', read_only = true }]";
    let (site, _module) = with_module(1, 0, users);
    let mut client = site.client();
    client.ok("AUTH team p");
    for request in [
        "JSON.MGET own:1 other $",
        "TS.CREATERULE own:1 other AGGREGATION avg 60",
        "CMS.MERGE own:1 1 other",
        "FT.SEARCH own:index *",
        "FT.CURSOR READ own:index 42",
        "TS.MRANGE - + FILTER a=b",
        "OTHER.LIST",
    ] {
        client.fails(request, "NOPERM");
    }
    assert_eq!(client.call("JSON.MGET own:1 own:2 $").items().len(), 2);
    client.ok("AUTH reader p");
    client.fails("CF.COMPACT filter", "NOPERM");
    assert_eq!(client.call("FT.AGGREGATE index * WITHCURSOR")[0], [1]);
}

#[test]
fn a_search_cursor_continues_on_its_own_node_and_fails_on_any_other() {
    let (site, _module) = with_module(1, 1, "backend.read_from = 'replica'");
    let mut client = site.client();
    let read = |page: &Reply| cmd!["FT.CURSOR", "READ", "index", page[1].int()];
    let first = client.ok("FT.AGGREGATE index * WITHCURSOR");
    let second = client.pipeline([cmd!["MULTI"], read(&first), cmd!["EXEC"]])[2][0].clone();
    let third = client.ok(read(&second));
    assert!(first[0] == [1] && second[0] == [2] && third[0] == [3] && third[1] == 0, "{second:?} {third:?}");

    let before = client.ok("FT.AGGREGATE index * WITHCURSOR");
    site.keyway.operate("/shards/a/switchover", json!({}));
    // The new master gives this search the same id.
    let after = client.ok("FT.AGGREGATE index other WITHCURSOR");
    client.fails(read(&before), "Cursor not found");
    assert_eq!(client.call(read(&after))[0], [2]);
}

#[test]
fn a_filter_is_dumped_from_the_master_alone() {
    let (site, _module) = with_module(1, 1, "backend.read_from = 'replica'");
    let (mut client, shard) = (site.client(), site.shard("a"));
    wait_until("reads reach the replica", || {
        client.call("GET k").is_nil() && shard.replicas[0].calls_of("get") > 0
    });
    client.ok("BF.SCANDUMP filter 0");
    assert_eq!(shard.master.calls_of("bf.scandump"), 1);
}
