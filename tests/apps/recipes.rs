//! The settings that the manual gives, read from the manual so that the two cannot drift apart.

use crate::support::*;

const MANUAL: &str = include_str!("../../docs/frameworks.md");

/// The first TOML block under `heading`.
#[track_caller]
pub fn recipe(heading: &str) -> &'static str {
    let (_, section) = MANUAL.split_once(&format!("# {heading}\n")).expect("the manual lacks this heading");
    let (before, block) = section.split_once("```toml\n").expect("no recipe follows");
    assert!(!before.contains("\n#"), "the section {heading:?} has no recipe");
    block.split_once("```").unwrap().0
}

#[test]
fn every_recipe_is_a_valid_configuration() {
    let dir = scratch_dir();
    let path = dir.path().join("proxy.toml");
    for block in MANUAL.split("```toml\n").skip(1) {
        let recipe = block.split_once("```").unwrap().0;
        std::fs::write(&path, format!("{recipe}\n[[shard]]\nname = \"a\"\nmaster = \"127.0.0.1:7000\""))
            .unwrap();
        run(keyway_command().args(["check", "--config"]).arg(&path)).success();
    }
}
