use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::support::{keyway_command, run, scratch_dir};

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

/// The fenced blocks of one language in a page of the manual.
fn blocks(page: &str, language: &str) -> Vec<String> {
    let block = |rest: &str| rest.split("```").next().unwrap().to_owned();
    read(page).split(&format!("```{language}\n")).skip(1).map(block).collect()
}

#[track_caller]
fn assert_valid(config: &str) {
    let dir = scratch_dir();
    let shard = if config.contains("[[shard]]") { "" } else { crate::SHARD };
    fs::write(dir.path().join("proxy.toml"), format!("{config}{shard}")).unwrap();
    let environment = [("KEYWAY_TOKEN", "t"), ("KEYWAY_PASSWORD", "p"), ("POD_IP", "127.0.0.1")];
    run(keyway_command().arg("check").envs(environment).current_dir(dir.path())).success();
}

#[test]
fn the_sample_and_the_manuals_examples_are_valid() {
    assert_valid(&read("proxy.toml"));
    let examples = [blocks("docs/configuration.md", "toml"), blocks("docs/deployment.md", "toml")].concat();
    assert!(examples.len() >= 4);
    examples.iter().for_each(|example| assert_valid(example));
}

#[test]
fn the_kubernetes_example_holds_a_valid_config() {
    let objects: Vec<Value> = serde_saphyr::from_multiple(&read("deploy/kubernetes.yaml")).unwrap();
    assert_valid(objects[0]["data"]["proxy.toml"].as_str().unwrap());
}

#[test]
fn the_compose_file_mounts_files_that_exist_and_a_valid_config() {
    let compose: Value = serde_saphyr::from_str(&read("compose.yaml")).unwrap();
    for service in compose["services"].as_object().unwrap().values() {
        for mount in service["volumes"].as_array().unwrap() {
            let source = mount.as_str().unwrap().split(':').next().unwrap();
            let is_file = Path::new(env!("CARGO_MANIFEST_DIR")).join(source).exists();
            assert!(is_file || compose["volumes"].get(source).is_some(), "{mount}");
        }
    }
    assert_valid(&read("deploy/compose.toml"));
}
