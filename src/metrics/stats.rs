//! The counts that `INFO` shows. `CONFIG RESETSTAT` starts them again, and Prometheus must not see
//! that, so they are the workers' counts less those at the last reset.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::count::Count;

/// As in Redis. A script can make up any code.
const MAX_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;

/// How the errors of requests start that were turned away before they ran.
const REJECTIONS: [&str; 11] = [
    "-NOAUTH",
    "-NOPERM",
    "-CROSSSLOT",
    "-CLUSTERDOWN",
    "-NOREPLICAS",
    "-OOM",
    "-BUSY ",
    "-ERR wrong number of arguments",
    "-ERR unknown ",
    "-ERR keyway does not serve",
    "-ERR Can't execute",
];

/// One thread's counts for one command.
#[derive(Debug, Default)]
pub struct Calls {
    pub requests: Count,
    pub micros: Count,
    rejected: Count,
    failed: Count,
}

impl Calls {
    pub fn error(&self, reply: &[u8]) {
        let is_rejected = REJECTIONS.iter().any(|start| reply.starts_with(start.as_bytes()));
        if is_rejected { self.rejected.add(1) } else { self.failed.add(1) }
    }
}

/// One thread's error replies since the last reset, by their first word.
#[derive(Debug, Default)]
pub(super) struct ErrorCodes(Mutex<BTreeMap<String, u64>>);

impl ErrorCodes {
    pub fn count(&self, reply: &[u8]) {
        let word = reply.get(1..).and_then(|text| text.split(u8::is_ascii_whitespace).next());
        let is_code = |word: &&[u8]| {
            (1..=MAX_CODE_BYTES).contains(&word.len())
                && word.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let code = word.filter(is_code).and_then(|word| str::from_utf8(word).ok()).unwrap_or("ERR");
        let mut codes = self.0.lock();
        if let Some(count) = codes.get_mut(code) {
            *count += 1;
        } else if codes.len() < MAX_CODES {
            codes.insert(code.to_owned(), 1);
        }
    }

    pub fn add_to(&self, sums: &mut BTreeMap<String, u64>) {
        self.0.lock().iter().for_each(|(code, count)| *sums.entry(code.clone()).or_default() += count);
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

#[derive(Clone, Copy, Default)]
pub struct CommandStats {
    /// Those that were rejected included.
    pub requests: u64,
    pub micros: u64,
    pub rejected: u64,
    pub failed: u64,
}

impl CommandStats {
    pub(super) fn add(&mut self, calls: &Calls) {
        self.requests += calls.requests.get();
        self.micros += calls.micros.get();
        self.rejected += calls.rejected.get();
        self.failed += calls.failed.get();
    }
}

#[derive(Default)]
pub struct Stats {
    pub connections: u64,
    pub rejected_connections: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// By position in [`super::Traffic::commands`].
    pub commands: Vec<CommandStats>,
    pub errors: BTreeMap<String, u64>,
}

impl Stats {
    pub(super) fn since(mut self, earlier: &Stats) -> Stats {
        self.connections -= earlier.connections;
        self.rejected_connections -= earlier.rejected_connections;
        self.bytes_in -= earlier.bytes_in;
        self.bytes_out -= earlier.bytes_out;
        for (own, earlier) in self.commands.iter_mut().zip(&earlier.commands) {
            own.requests -= earlier.requests;
            own.micros -= earlier.micros;
            own.rejected -= earlier.rejected;
            own.failed -= earlier.failed;
        }
        self
    }
}
