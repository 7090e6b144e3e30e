//! The stored state of one proxy: its file, its first start, the fences and the backup.

#[path = "../support/mod.rs"]
mod support;

mod backup;
mod fences;
mod file;
mod full_disk;
mod seeding;

use std::path::PathBuf;

use serde_json::json;
use support::{Keyway, Node, cmd};

fn state_path(keyway: &Keyway) -> PathBuf {
    keyway.dir().join("keyway.state.json")
}

/// The log of a proxy that must refuse to start.
#[track_caller]
fn refusal(keyway: &Keyway) -> String {
    assert_eq!(keyway.wait_for_exit().code(), Some(1));
    keyway.log()
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is missing from {text}");
    }
}

/// The epochs of the fences on `node`.
fn fences(node: &Node) -> Vec<u64> {
    let epoch = |user: &String| user.strip_prefix("keyway-fence-")?.rsplit_once('-')?.1.parse().ok();
    node.call(cmd!["ACL", "USERS"]).texts().iter().filter_map(epoch).collect()
}

fn epoch(keyway: &Keyway) -> u64 {
    keyway.get("/topology")["epoch"].as_u64().unwrap()
}

/// Moves half of what the first of two shards was dealt, so that the config no longer describes the keys.
fn move_some_slots(keyway: &Keyway) {
    keyway.operate("/moves", json!({"slots": [[0, 4095]], "to": "b"}));
}

fn fill(keyway: &Keyway) {
    let replies = keyway.client().pipeline((0..500).map(|n| cmd!["SET", format!("key:{n}"), n]));
    assert!(replies.iter().all(|reply| *reply == "OK"));
}

#[track_caller]
fn assert_filled(keyway: &Keyway) {
    let replies = keyway.client().pipeline((0..500).map(|n| cmd!["GET", format!("key:{n}")]));
    assert!(replies.iter().zip(0..).all(|(reply, n)| *reply == n.to_string().as_str()), "{replies:?}");
}
