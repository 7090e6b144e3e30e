//! The files in `grafana/`, held against `promtool` and a real Prometheus that scrapes keyway.

mod panels;
mod rules;
#[path = "../support/mod.rs"]
mod support;

use std::path::{Path, PathBuf};

use serde_json::Value;

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn read(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}

fn text<'a>(object: &'a Value, key: &str) -> &'a str {
    object[key].as_str().unwrap()
}

fn list<'a>(object: &'a Value, key: &str) -> &'a [Value] {
    object[key].as_array().map_or(&[], Vec::as_slice)
}

fn dashboard() -> Value {
    serde_json::from_str(&read("grafana/dashboards/keyway.json")).unwrap()
}

fn alerts() -> Vec<Value> {
    let file: Value = serde_saphyr::from_str(&read("grafana/alerts.yml")).unwrap();
    list(&file, "groups").iter().flat_map(|group| list(group, "rules")).cloned().collect()
}
