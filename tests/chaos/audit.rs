//! What is checked in the calm after each storm.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use crate::backups::Backup;
use crate::history::{self, Op, Stored};
use crate::site::Site;
use crate::support::{Client, Node, Process, cmd, run};

/// Keys that never change, so that every move has something to carry.
pub const BALLAST: usize = 1_000;

/// Room for pools and buffers that fill at different times. A leak of one descriptor for each
/// fault, or of 20 bytes for each request, outgrows it in half an hour.
const SPARE_DESCRIPTORS: usize = 64;
const SPARE_MEMORY: u64 = 12 << 20;

/// By key.
pub type Histories = BTreeMap<String, Vec<Op>>;
type Lists = BTreeMap<String, Stored>;

pub fn ballast_key(number: usize) -> String {
    format!("ballast:{number}")
}

/// Remembers one round's keys, which must come through the next storm unchanged and are then
/// deleted, for good. So neither the nodes nor this process grow with the length of a run.
pub struct Auditor<'a> {
    site: &'a Site,
    kept: Lists,
}

impl<'a> Auditor<'a> {
    pub fn new(site: &'a Site) -> Auditor<'a> {
        let requests = (0..BALLAST).map(|number| cmd!["SET", ballast_key(number), number]);
        let replies = site.proxies[0].client().pipeline(requests);
        assert_eq!(replies.iter().find(|reply| **reply != "OK"), None);
        Auditor { site, kept: BTreeMap::new() }
    }

    /// Audits the site, and then deletes the keys of the round before.
    pub fn audit(&mut self, histories: &Histories, masters: &[&Node]) -> Vec<String> {
        let mut client = self.site.proxies[0].client();
        let (stored, mut findings) = self.check_values(&mut client, histories, "history");
        for key in std::mem::replace(&mut self.kept, stored).keys() {
            client.ok([&["DEL".to_owned()], &names(key)[..]].concat());
        }
        findings.extend(check_owners(&self.kept, masters));
        findings
    }

    /// Call before [`Auditor::audit`], and once the other clients' keys are deleted from the backup.
    pub fn audit_backup(&self, histories: &Histories, backup: &Backup) -> Vec<String> {
        let rewind = |(key, ops): (&String, &Vec<Op>)| (key.clone(), history::as_of(ops, &backup.moment));
        let histories = histories.iter().map(rewind).collect();
        let (mut stored, mut findings) = self.check_values(&mut backup.client(), &histories, &backup.name);
        stored.extend(self.kept.clone());
        findings.extend(check_owners(&stored, &backup.masters()));
        findings
    }

    /// Also returns what is stored under the keys of `histories`. `label` names the evidence.
    fn check_values(&self, client: &mut Client, histories: &Histories, label: &str) -> (Lists, Vec<String>) {
        let (mut lists, mut findings) = (Lists::new(), Vec::new());
        for (key, before) in &self.kept {
            let after = read(client, key);
            if after != *before {
                findings.push(format!("{key} changed with no writer, from {before:?} to {after:?}"));
            }
        }
        for (key, ops) in histories {
            let stored = read(client, key);
            if let Err(violation) = history::check(ops, &stored) {
                self.site.evidence.keep_history(&format!("{label}-{key}"), ops, &stored);
                findings.push(format!("{key}: {violation}"));
            }
            lists.insert(key.clone(), stored);
        }
        let values = client.pipeline((0..BALLAST).map(|number| cmd!["GET", ballast_key(number)]));
        for (number, value) in values.iter().enumerate().filter(|(n, value)| **value != n.to_string()) {
            findings.push(format!("{} is {value:?}", ballast_key(number)));
        }
        (lists, findings)
    }
}

/// Each key that the proxy found is on one master, and the masters hold no other.
fn check_owners(found: &Lists, masters: &[&Node]) -> Vec<String> {
    let mut holders: BTreeMap<String, Vec<u16>> = BTreeMap::new();
    for master in masters {
        for key in master.call("KEYS *").texts() {
            holders.entry(key).or_default().push(master.port());
        }
    }
    let lists = found.iter().flat_map(|(key, Stored { list, taken, twin })| {
        names(key).into_iter().zip([list, taken, twin]).filter(|(_, items)| !items.is_empty())
    });
    let mut findings = Vec::new();
    for key in lists.map(|(name, _)| name).chain((0..BALLAST).map(ballast_key)) {
        let ports = holders.remove(&key).unwrap_or_default();
        if ports.len() != 1 {
            findings.push(format!("{key} should have one owner, but is on {ports:?}"));
        }
    }
    findings.extend(holders.iter().map(|(key, ports)| format!("{key} is a stray on {ports:?}")));
    findings
}

fn names(key: &str) -> [String; 3] {
    ["", ":taken", ":twin"].map(|suffix| format!("{key}{suffix}"))
}

fn read(client: &mut Client, key: &str) -> Stored {
    let lists = client.pipeline(names(key).map(|name| cmd!["LRANGE", name, 0, -1]));
    Stored { list: lists[0].texts(), taken: lists[1].texts(), twin: lists[2].texts() }
}

/// What a process holds while it has no clients.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    pub pid: u32,
    memory: u64,
    descriptors: usize,
}

impl Footprint {
    pub fn of(process: &Process) -> Footprint {
        let pid = process.pid();
        let descriptors = match fs::read_dir(format!("/proc/{pid}/fd")) {
            Ok(entries) => entries.count(),
            Err(_) => run(Command::new("lsof").args(["-p", &pid.to_string()])).success().lines().count(),
        };
        Footprint { pid, memory: process.memory(), descriptors }
    }

    pub fn has_outgrown(&self, earlier: &Footprint) -> bool {
        self.memory > earlier.memory + SPARE_MEMORY
            || self.descriptors > earlier.descriptors + SPARE_DESCRIPTORS
    }
}
