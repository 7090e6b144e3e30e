//! The cases of tair-opensource/resp-compatibility: what passes on a node must pass through keyway.
//!
//! The cases are not in this repository. `KEYWAY_TEST_CTS` names the folder of their `cts.json`.

use std::path::{Path, PathBuf};
use std::{env, fs};

use serde::Deserialize;
use serde_json::Value;

use crate::support::*;

#[derive(Deserialize)]
struct Case {
    name: String,
    command: Vec<String>,
    result: Vec<Value>,
    since: String,
    #[serde(default)]
    skipped: bool,
    #[serde(default)]
    command_binary: bool,
    #[serde(default)]
    sort_result: bool,
    #[serde(default)]
    float_result: bool,
}

impl Case {
    /// Runs it on an empty server, and says how it failed if it did.
    fn failure(&self, address: &str) -> Option<String> {
        let mut client = Client::connect(address);
        client.pipeline(["FLUSHALL", "FUNCTION FLUSH", "SCRIPT FLUSH"]);
        self.command.iter().zip(&self.result).find_map(|(line, expected)| {
            let mut args = line.args();
            if self.command_binary {
                args = args.iter().map(|arg| unescape(arg)).collect();
            }
            let reply = client.try_call(args);
            let passed = reply.as_ref().is_ok_and(|reply| self.matches(reply, expected));
            (!passed).then(|| format!("{}: {line:?} answered {reply:?}, not {expected}", self.name))
        })
    }

    fn matches(&self, reply: &Reply, expected: &Value) -> bool {
        match (reply, expected) {
            (Reply::Nil | Reply::NilArray, Value::Null) => true,
            (Reply::Int(value), Value::Number(number)) => number.as_i64() == Some(*value),
            (Reply::Simple(_) | Reply::Bulk(_), Value::String(text)) => {
                let numbers = reply.text().parse::<f64>().ok().zip(text.parse::<f64>().ok());
                *reply == *text || self.float_result && numbers.is_some_and(|(a, b)| (a - b).abs() <= 0.01)
            }
            (Reply::Array(items), Value::Array(values)) if items.len() == values.len() => {
                let mut left: Vec<_> = items.iter().collect();
                values.iter().all(|value| {
                    let candidates = if self.sort_result { &left[..] } else { &left[..1] };
                    let found = candidates.iter().position(|item| self.matches(item, value));
                    found.map(|at| left.remove(at)).is_some()
                })
            }
            _ => false,
        }
    }
}

fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = text {
        let (byte, after) = match (first, rest) {
            (b'\\', [b'x', high, low, after @ ..]) => {
                (u8::from_str_radix(str::from_utf8(&[*high, *low]).unwrap(), 16).unwrap(), after)
            }
            (b'\\', [b'n', after @ ..]) => (b'\n', after),
            (b'\\', [b'r', after @ ..]) => (b'\r', after),
            (b'\\', [b't', after @ ..]) => (b'\t', after),
            (b'\\', [b'a', after @ ..]) => (0x07, after),
            (b'\\', [b'b', after @ ..]) => (0x08, after),
            _ => (*first, rest),
        };
        bytes.push(byte);
        text = after;
    }
    bytes
}

/// The cases that pass on a node alone, but for `SWAPDB`, which keyway refuses.
fn cases_that_a_node_passes() -> Vec<Case> {
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/resp-compatibility");
    let path = env::var_os("KEYWAY_TEST_CTS").map_or(beside, PathBuf::from).join("cts.json");
    let Ok(text) = fs::read_to_string(&path) else {
        panic!("cannot read {}: set KEYWAY_TEST_CTS, or let scripts/test leave this out", path.display());
    };
    let mut cases: Vec<Case> = serde_json::from_str(&text).unwrap();
    let node = Node::start();
    let version = node.version();
    cases.retain(|case| {
        let since: Vec<u32> = case.since.split('.').map(|part| part.parse().unwrap()).collect();
        !case.skipped && since <= version && !case.name.starts_with("swapdb")
    });
    let eligible = cases.len();
    cases.retain(|case| {
        case.failure(&node.address()).inspect(|why| println!("on a node alone, {why}")).is_none()
    });
    assert!(cases.len() * 100 > eligible * 95, "a node passes only {} of {eligible} cases", cases.len());
    cases
}

#[track_caller]
fn assert_all_pass(cases: &[Case], shards: usize) {
    let site = Deployment::start(shards, 0, "");
    let failures: Vec<_> = cases.iter().filter_map(|case| case.failure(&site.keyway.address())).collect();
    println!("{} of {} cases pass through {shards} shards", cases.len() - failures.len(), cases.len());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn every_case_passes_through_one_shard() {
    assert_all_pass(&cases_that_a_node_passes(), 1);
}

#[test]
fn every_case_passes_through_three_shards() {
    assert_all_pass(&cases_that_a_node_passes(), 3);
}
