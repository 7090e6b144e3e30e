//! Short ways for tests to state what was seen. In a template, `#` stands for a number.

use super::evidence::{Evidence, Stored};
use super::usage::{Key, Usage};
use crate::topology::{CrossShard, Layout, Pin};

pub fn evidence() -> Evidence {
    let layout = Layout { placement: Default::default(), pins: Vec::new(), shares: Vec::new() };
    Evidence::new(layout, CrossShard::Refuse, Vec::new())
}

pub fn pins(list: serde_json::Value) -> Vec<Pin> {
    serde_json::from_value(list).unwrap()
}

pub fn together(keys: &[&str]) -> Usage {
    let keys = keys.iter().map(|key| (0, key.as_bytes().to_vec())).collect();
    Usage { command: "exec".to_owned(), keys, ..Usage::default() }
}

pub fn use_alone(evidence: &mut Evidence, template: &str, count: usize) {
    numbered(template, count).for_each(|key| evidence.add_alone(key));
}

pub fn store(evidence: &mut Evidence, template: &str, count: usize, is_string: bool) {
    evidence.stored.extend(numbered(template, count).map(|key| Stored { key, is_string, bytes: 100.0 }));
}

fn numbered(template: &str, count: usize) -> impl Iterator<Item = Key> {
    (0..count).map(move |number| (0, template.replace('#', &number.to_string()).into_bytes()))
}
