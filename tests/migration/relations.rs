//! Keys of modules that are tied to other keys, or to an index. `modules.c` stands in for the modules.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::fixtures::*;
use crate::support::*;

/// The module's file, and the folder that holds it.
pub fn build_module() -> (PathBuf, TempDir) {
    let dir = scratch_dir();
    let library = dir.path().join("modules.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/migration/modules.c");
    run(Command::new("cc").args(["-shared", "-fPIC", "-Wall", "-Werror", source, "-o"]).arg(&library))
        .success();
    (library, dir)
}

/// Shard `a` has all slots. The folder holds the module.
fn with_modules() -> (Deployment, TempDir) {
    let (library, dir) = build_module();
    let node = Node::builder().config(format!("loadmodule {}", library.display()));
    (all_on_a(&node, &node, ""), dir)
}

#[test]
fn a_time_series_moves_unless_it_has_a_compaction_rule() {
    let (site, _module) = with_modules();
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    a.client().pipeline(["TS.CREATE {t}raw", "TS.CREATE {t}hourly"]);
    site.keyway.operate("/moves", everything_to("b"));
    assert_eq!(b.call("TYPE {t}raw"), "TSDB-TYPE");
    site.keyway.operate("/moves", everything_to("a"));

    a.call("TS.CREATERULE {t}raw {t}hourly");
    assert_cannot_move(&site, &["{t}raw", "{t}hourly", "compaction rule"]);
    assert_eq!(a.call("TS.INFO {t}raw").field("rules")[0][0], "{t}hourly");
}

#[test]
fn a_compaction_rule_that_is_made_after_the_copy_fails_the_move_too() {
    let (site, _module) = with_modules();
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    a.client().pipeline(["TS.CREATE raw", "TS.CREATE hourly", "SELECT 1"]);
    let mut later = a.client();
    later.ok("SELECT 1");
    fill(&mut later, 100);
    let operation = start_slowly(&site.keyway, "/moves", everything_to("b"), 10);
    wait_until("both are copied", || size(b) == 2);
    a.call("TS.CREATERULE raw hourly");
    later.pipeline((0..100).map(|number| cmd!["DEL", key(number)]));
    assert!(failure(&site.keyway, &operation).contains("compaction rule"));
    assert_eq!(slot_count(&site.keyway, "b"), 0);
}

#[test]
fn a_document_moves_only_to_a_shard_that_has_its_search_index() {
    let (site, _module) = with_modules();
    let (a, b) = (&site.shard("a").master, &site.shard("b").master);
    a.client().pipeline(["FT.CREATE people person:", "HSET other f 1", "SET person:count 1"]);
    site.keyway.post("/moves", with(everything_to("b"), "dry_run", true)).ok();

    a.call("HSET person:1 name Ann");
    assert_cannot_move(&site, &["person:1", "people", "FT.CREATE"]);
    b.call("FT.CREATE people person:");
    site.keyway.operate("/moves", everything_to("b"));
    assert_eq!(size(b), 3);
}
