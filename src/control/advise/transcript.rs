//! Turns what `MONITOR` prints into evidence.
//!
//! A script's calls follow its own line, and a transaction's commands lie between `MULTI` and `EXEC`.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::evidence::{Evidence, footprint};
use super::timing::{Call, Timings};
use super::usage::{self, Key, Script, Usage};
use crate::command::{Action, Learned};
use crate::control::nodes::monitor::{Line, Lines};
use crate::topology::is_internal_key;

/// The keys of one script or transaction. A larger one only repeats itself.
const MAX_BATCH_BYTES: usize = 128 << 10;
/// `MONITOR` does not show that a client has left, so open `WATCH`es need a limit.
const MAX_OPEN_TRANSACTIONS: usize = 256;

/// The output of one `MONITOR` link.
pub struct Transcript<'a> {
    commands: &'a Learned,
    lines: Lines,
    /// The script that is running, and its client.
    script: Option<(Vec<u8>, Batch)>,
    transactions: HashMap<Vec<u8>, Transaction>,
    /// The node's clock on the latest line.
    pub time: Option<Duration>,
    pub timings: Timings,
}

/// One client's `WATCH`es and the transaction that follows them.
struct Transaction {
    batch: Batch,
    begun: bool,
}

/// A usage that grows line by line.
struct Batch {
    usage: Usage,
    known: HashSet<Key>,
    bytes: usize,
}

impl<'a> Transcript<'a> {
    pub fn new(commands: &'a Learned, timings: Timings) -> Self {
        let transactions = HashMap::new();
        Transcript { commands, lines: Lines::default(), script: None, transactions, time: None, timings }
    }

    /// Drops the unfinished line, script and transactions of a link that was lost.
    pub fn restart(&mut self) {
        *self = Transcript::new(self.commands, std::mem::take(&mut self.timings));
    }

    /// Reads the next bytes, which may end anywhere.
    pub fn read(&mut self, bytes: &[u8], evidence: &mut Evidence) {
        let mut lines = std::mem::take(&mut self.lines);
        lines.read(bytes, |line| self.follow(line, evidence));
        self.lines = lines;
    }

    /// Only the next line shows that a script has ended, so this must be called after the last.
    pub fn end_script(&mut self, evidence: &mut Evidence) {
        let Some((client, Batch { usage, .. })) = self.script.take() else { return };
        let home = usage.keys.iter().find(|(_, key)| !is_internal_key(key));
        self.timings.note(&usage.command, Call::Script, home);
        if let Some(Transaction { batch, begun: true }) = self.transactions.get_mut(&client) {
            batch.usage.splittable = false;
            batch.extend(usage.keys.iter().cloned());
        }
        if !usage.keys.is_empty() {
            evidence.add(usage);
        }
    }

    fn follow(&mut self, line: Line, evidence: &mut Evidence) {
        let (db, client, args) = (line.db, line.client, line.args());
        self.time = Some(line.time);
        let Some(name) = args.first() else { return };
        let command = String::from_utf8_lossy(name).to_ascii_lowercase();
        let (action, keys) = self.commands.describe(db, &args);
        let keys: Vec<Key> = keys.iter().map(|key| usage::key(key.db, key.name)).collect();
        if !matches!(action, Some(Action::Script(_))) {
            let call = if client == b"lua" { Call::InScript } else { Call::Plain };
            let key = fastrand::choice(&keys).filter(|(_, key)| !is_internal_key(key));
            self.timings.note(&command, call, key);
        }
        if client == b"lua" {
            if let Some((_, script)) = &mut self.script
                && script.extend(keys)
            {
                script.usage.script.get_or_insert(Script::Undeclared);
            }
            return;
        }
        self.end_script(evidence);
        evidence.requests += u64::from(!keys.is_empty());
        let mut request = Batch::new(db, &command);
        request.extend(keys);
        match command.as_str() {
            "multi" => self.transaction(client, db).begun = true,
            "watch" => {
                let batch = &mut self.transaction(client, db).batch;
                batch.usage.splittable = false;
                batch.extend(request.usage.keys);
            }
            "exec" | "discard" | "unwatch" | "reset" => {
                if let Some(transaction) = self.transactions.remove(client) {
                    evidence.add(transaction.batch.usage);
                }
            }
            _ if matches!(action, Some(Action::Script(_))) => {
                request.usage.script = request.usage.keys.is_empty().then_some(Script::Keyless);
                self.script = Some((client.to_vec(), request));
            }
            _ => self.plain_command(client, action, request.usage, evidence),
        }
    }

    fn plain_command(
        &mut self,
        client: &[u8],
        action: Option<Action>,
        usage: Usage,
        evidence: &mut Evidence,
    ) {
        let binds_keys = usage.keys.len() > 1 && !matches!(action, Some(Action::Split(_)));
        match self.transactions.get_mut(client) {
            Some(Transaction { batch, begun: true }) => {
                batch.usage.splittable &= !(binds_keys && usage.crosses(&evidence.layout));
                batch.extend(usage.keys.iter().cloned());
            }
            _ if !binds_keys => usage.keys.iter().for_each(|key| evidence.add_alone(key.clone())),
            _ => {}
        }
        if binds_keys {
            evidence.add(usage);
        }
    }

    fn transaction(&mut self, client: &[u8], db: u32) -> &mut Transaction {
        if self.transactions.len() >= MAX_OPEN_TRANSACTIONS && !self.transactions.contains_key(client) {
            self.transactions.clear();
        }
        self.transactions.entry(client.to_vec()).or_insert_with(|| {
            let mut batch = Batch::new(db, "exec");
            batch.usage.splittable = true;
            Transaction { batch, begun: false }
        })
    }
}

impl Batch {
    fn new(db: u32, command: &str) -> Batch {
        Batch {
            usage: Usage { db, command: command.to_owned(), ..Usage::default() },
            known: HashSet::new(),
            bytes: 0,
        }
    }

    /// Returns whether any of `keys` was new.
    fn extend(&mut self, keys: impl IntoIterator<Item = Key>) -> bool {
        let before = self.usage.keys.len();
        for key in keys {
            if self.bytes < MAX_BATCH_BYTES && self.known.insert(key.clone()) {
                self.bytes += footprint(&key);
                self.usage.keys.push(key);
            }
        }
        self.usage.keys.len() > before
    }
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(lines: &[u8]) {
    let (commands, mut evidence) = (Learned::default(), super::fixtures::evidence());
    let mut transcript = Transcript::new(&commands, Timings::new(&evidence.layout));
    transcript.read(lines, &mut evidence);
    transcript.end_script(&mut evidence);
    let shape = super::shape::Shape::of(&lines[..lines.len().min(64)]);
    let _ = (shape.families(), shape.stem().glob(), shape.namespace(), shape.inner_names());
}

#[cfg(test)]
mod tests {
    use super::super::evidence::Evidence;
    use super::super::fixtures::evidence;
    use super::{Learned, Script, Transcript};
    use crate::control::nodes::monitor::MAX_LINE;

    /// Each line is a client and its command's words.
    fn transcribe(lines: &[&str], piece: usize) -> Evidence {
        let print = |line: &&str| {
            let (client, command) = line.split_once(' ').unwrap();
            format!("+1700000000.000001 [0 {client}] \"{}\"\r\n", command.replace(' ', "\" \""))
        };
        let (commands, mut evidence) = (Learned::default(), evidence());
        let mut transcript = Transcript::new(&commands, Default::default());
        for piece in lines.iter().map(print).collect::<String>().as_bytes().chunks(piece) {
            transcript.read(piece, &mut evidence);
        }
        transcript.end_script(&mut evidence);
        evidence
    }

    fn usages(evidence: &Evidence) -> Vec<String> {
        evidence.usages.iter().map(|usage| usage.to_string().replace(" in database 0", "")).collect()
    }

    #[test]
    fn commands_that_are_split_bind_no_keys() {
        let evidence = transcribe(&["a MGET x y", "[::1]:7 RENAME from t\\xff\\\"o", "a PING"], 1);
        assert_eq!(usages(&evidence), [r#"RENAME on "from", "t\xff\"o""#]);
        assert_eq!((evidence.alone().count(), evidence.requests), (2, 2));
    }

    #[test]
    fn a_transaction_binds_its_own_and_its_watched_keys_but_not_other_clients() {
        let lines = [
            "a WATCH seen",
            "a GET outside",
            "a MULTI",
            "b GET other",
            "a SET x 1",
            "a EXEC",
            "a MULTI",
            "a MSET y 1 z 2",
            "a EXEC",
        ];
        let evidence = transcribe(&lines, 7);
        assert_eq!(usages(&evidence), [r#"a transaction on "seen", "x""#, r#"a transaction on "y", "z""#]);
        assert_eq!(evidence.usages.iter().map(|usage| usage.splittable).collect::<Vec<_>>(), [false, true]);
    }

    #[test]
    fn a_script_binds_the_keys_that_it_touches() {
        let lines = [
            "a EVAL text 1 alone",
            "lua GET alone",
            "a EVAL text 0",
            "lua TIME",
            "a EVALSHA 0123 1 declared",
            "lua GET hidden",
            "a FCALL name 0",
            "lua GET free",
        ];
        let evidence = transcribe(&lines, 100);
        let expected = [r#"EVALSHA on "declared", "hidden""#, r#"a script that declares no keys on "free""#];
        assert_eq!(usages(&evidence), expected);
        assert_eq!(evidence.usages[0].script, Some(Script::Undeclared));
    }

    #[test]
    fn a_huge_value_hides_neither_its_key_nor_the_next_line() {
        for padding in ["", "p", "pp", "ppp"] {
            let set = format!("a SET big {padding}{}", "\\x00".repeat(MAX_LINE / 2));
            let evidence = transcribe(&["a MULTI", &set, "a GET next", "a EXEC"], 16 << 10);
            assert_eq!(usages(&evidence), [r#"a transaction on "big", "next""#]);
        }
    }
}
