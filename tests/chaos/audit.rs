//! What is checked in the calm after each storm.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use crate::history::{self, Op, Stored};
use crate::site::Site;
use crate::support::{Client, Node, Process, cmd, run};

/// Keys that never change, so that every move has something to carry.
pub const BALLAST: usize = 1_000;

/// Room for pools and buffers that fill at different times. A leak of one descriptor for each
/// fault, or of 20 bytes for each request, outgrows it in half an hour.
const SPARE_DESCRIPTORS: usize = 64;
const SPARE_MEMORY: u64 = 12 << 20;

pub fn ballast_key(number: usize) -> String {
    format!("ballast:{number}")
}

/// Remembers one round's keys, which must come through the next storm unchanged and are then
/// deleted, for good. So neither the nodes nor this process grow with the length of a run.
pub struct Auditor<'a> {
    site: &'a Site,
    kept: BTreeMap<String, Stored>,
}

impl<'a> Auditor<'a> {
    pub fn new(site: &'a Site) -> Auditor<'a> {
        let requests = (0..BALLAST).map(|number| cmd!["SET", ballast_key(number), number]);
        let replies = site.proxies[0].client().pipeline(requests);
        assert_eq!(replies.iter().find(|reply| **reply != "OK"), None);
        Auditor { site, kept: BTreeMap::new() }
    }

    pub fn audit(&mut self, histories: &BTreeMap<String, Vec<Op>>, masters: &[&Node]) -> Vec<String> {
        let mut client = self.site.proxies[0].client();
        let mut findings = Vec::new();
        for (key, before) in std::mem::take(&mut self.kept) {
            let after = read(&mut client, &key);
            if after != before {
                findings.push(format!("{key} changed with no writer, from {before:?} to {after:?}"));
            }
            client.ok([&["DEL".to_owned()], &names(&key)[..]].concat());
        }
        for (key, ops) in histories {
            let stored = read(&mut client, key);
            if let Err(violation) = history::check(ops, &stored) {
                self.site.evidence.keep_history(key, ops, &stored);
                findings.push(format!("{key}: {violation}"));
            }
            self.kept.insert(key.clone(), stored);
        }
        let values = client.pipeline((0..BALLAST).map(|number| cmd!["GET", ballast_key(number)]));
        for (number, value) in values.iter().enumerate().filter(|(n, value)| **value != n.to_string()) {
            findings.push(format!("{} is {value:?}", ballast_key(number)));
        }
        findings.extend(self.check_owners(masters));
        findings
    }

    /// Each key that the proxy found is on one master, and the masters hold no other.
    fn check_owners(&self, masters: &[&Node]) -> Vec<String> {
        let mut holders: BTreeMap<String, Vec<u16>> = BTreeMap::new();
        for master in masters {
            for key in master.call("KEYS *").texts() {
                holders.entry(key).or_default().push(master.port());
            }
        }
        let lists = self.kept.iter().flat_map(|(key, Stored { list, taken, twin })| {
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
