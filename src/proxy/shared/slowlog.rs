//! The latest requests that took longer than `slower_than`, as clients saw them.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::proxy::rules::reply::{self, Reply};
use crate::resp::{Args, integer, write};

// Redis's own limits.
const KEPT: usize = 128;
const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 128;

/// Even those that keyway refuses can be slow, behind another request.
const WITH_PASSWORDS: [&str; 6] = ["acl", "auth", "config", "hello", "migrate", "sentinel"];

pub struct SlowEntry<'a> {
    pub args: Args<'a>,
    pub unix_seconds: u64,
    pub micros: u64,
    pub address: &'a str,
    pub name: &'a str,
}

/// The encoded entries, newest first, and the next id.
#[derive(Default)]
pub struct SlowLog(Mutex<(VecDeque<Vec<u8>>, u64)>);

impl SlowLog {
    pub fn record(&self, entry: SlowEntry) {
        let (entries, next_id) = &mut *self.0.lock();
        let mut out = Vec::new();
        write::array(&mut out, 6);
        write::integer(&mut out, *next_id);
        write::integer(&mut out, entry.unix_seconds);
        write::integer(&mut out, entry.micros);
        write::command(&mut out, &abridged(entry.args));
        write::bulk(&mut out, entry.address);
        write::bulk(&mut out, shortened(entry.name.as_bytes()));
        *next_id += 1;
        entries.truncate(KEPT - 1);
        entries.push_front(out);
    }

    pub fn answer(&self, args: Args) -> Reply {
        let (entries, _) = &mut *self.0.lock();
        if args.is(1, "len") {
            return reply::integer(entries.len());
        }
        if args.is(1, "reset") {
            entries.clear();
            return reply::OK;
        }
        let count = match if args.len() > 2 { integer(args.get(2)) } else { Some(10) } {
            Some(-1) => entries.len(),
            Some(count @ 0..) => entries.len().min(count as usize),
            _ => return reply::error("ERR count should be greater than or equal to -1"),
        };
        reply::build(|out| {
            write::array(out, count);
            entries.iter().take(count).for_each(|entry| out.extend_from_slice(entry));
        })
    }
}

fn abridged(args: Args) -> Vec<Vec<u8>> {
    if WITH_PASSWORDS.iter().any(|name| args.is(0, name)) {
        return vec![args.get(0).to_vec(), b"(redacted)".to_vec()];
    }
    let mut words: Vec<_> = args.from(0).take(MAX_ARGUMENTS).map(shortened).collect();
    if args.len() > MAX_ARGUMENTS {
        words[MAX_ARGUMENTS - 1] = format!("... ({} more arguments)", args.len() - MAX_ARGUMENTS + 1).into();
    }
    words
}

fn shortened(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(MAX_ARGUMENT_BYTES) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    }
}
