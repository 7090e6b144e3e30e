//! Takes backups in the storm, and restores each to a deployment of its own, where it is audited.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use serde_json::Value as Json;

use crate::evidence::now;
use crate::faults::Storm;
use crate::moves::KEYS_PER_SECOND;
use crate::site::Site;
use crate::support::{Client, Deployment, Finished, Keyway, Node, Server};

const BY_FORK: &str = "backups by fork, restored and audited";
const BY_COPY: &str = "backups by copy, restored and audited";
pub const KINDS: [&str; 2] = [BY_FORK, BY_COPY];

const LONGEST_LULL: Duration = Duration::from_secs(3);
/// For the manifest's rounding, and for reading two clocks one after the other.
const CLOCK_ERROR: Duration = Duration::from_millis(20);

pub struct Backup {
    pub name: String,
    dir: PathBuf,
    manifest: Json,
    /// It has what was acknowledged before this, and nothing that was sent after it.
    pub moment: Range<Duration>,
    restored: Deployment,
    findings: Vec<String>,
}

/// A backup may fail in a storm. But a folder with a manifest is a backup, however its command ended.
pub fn keep_backing_up(storm: &Storm, round: usize, mut rng: Rng) -> Vec<Backup> {
    let (site, mut backups) = (storm.site, Vec::new());
    for number in 0.. {
        if !storm.lasts_after_lull(&mut rng, LONGEST_LULL.min(storm.length / 2)) {
            break;
        }
        let name = format!("backup-{round}-{number}");
        let (dir, rate) = (site.evidence.dir().join(&name), format!("--rate={KEYS_PER_SECOND}"));
        let options = rng.choice([vec![], vec![], vec!["--no-fork"], vec![rate.as_str()]]).unwrap();
        let proxy = rng.usize(..site.proxies.len());
        site.evidence.note(format!("{name}: {options:?} through proxy {proxy}"));
        let began = now();
        let finished = cli(&site.proxies[proxy], "backup", &dir, &options);
        let command = began..now();
        site.evidence.note(format!("{name}: {finished:?}"));
        if finished.code == Some(0) || dir.join("manifest.json").exists() {
            backups.push(Backup::restore(name, dir, command, &mut rng));
        } else {
            site.tally.add("backups that failed", 1);
        }
    }
    backups
}

fn cli(proxy: &Keyway, verb: &str, dir: &Path, options: &[&str]) -> Finished {
    let server = Server::UnderTest.program();
    proxy.cli(&[&[verb, dir.to_str().unwrap(), "--server", server.to_str().unwrap()], options].concat())
}

impl Backup {
    fn restore(name: String, dir: PathBuf, command: Range<Duration>, rng: &mut Rng) -> Backup {
        let manifest: Json = serde_json::from_slice(&fs::read(dir.join("manifest.json")).unwrap()).unwrap();
        let taken = humantime::parse_rfc3339(manifest["taken"].as_str().unwrap()).unwrap();
        let (before, age, after) = (now(), SystemTime::now().duration_since(taken).unwrap(), now());
        let moment =
            (before - age - CLOCK_ERROR).max(command.start)..(after - age + CLOCK_ERROR).min(command.end);
        assert!(!moment.is_empty(), "the moment of {name} is not within its command");

        let files = manifest["files"].as_array().unwrap();
        let sizes = Vec::from_iter([1, 2, 3, 5].into_iter().filter(|&shards| shards != files.len()));
        let restored = Deployment::start(rng.choice(sizes).unwrap(), 0, "");
        cli(&restored.keyway, "restore", &dir, &[]).success();
        let findings = audit_files(&dir, files);
        Backup { name, dir, manifest, moment, restored, findings }
    }

    pub fn client(&self) -> Client {
        self.restored.client()
    }

    pub fn masters(&self) -> Vec<&Node> {
        self.restored.masters().collect()
    }

    pub fn report(&mut self, findings: Vec<String>) {
        self.findings.extend(findings);
    }

    /// Returns all that was found. The files are kept as evidence if that is anything.
    pub fn close(self, site: &Site) -> Vec<String> {
        if self.findings.is_empty() {
            let by_fork = self.manifest["files"][0]["method"] == "fork";
            site.tally.add(if by_fork { BY_FORK } else { BY_COPY }, 1);
            fs::remove_dir_all(&self.dir).unwrap();
        }
        self.findings.iter().map(|finding| format!("{}: {finding}", self.name)).collect()
    }
}

/// Loads each file into a plain server, since a restore would pass over keyway's own keys and a second copy.
fn audit_files(dir: &Path, files: &[Json]) -> Vec<String> {
    let (mut seen, mut findings) = (HashSet::new(), Vec::new());
    for name in files.iter().map(|file| &file["name"]) {
        let node = Node::builder().config(format!("dir {dir:?}\ndbfilename {name}")).start();
        let mut keys = node.call("KEYS *").texts();
        keys.retain(|key| key.starts_with("__keyway__") || !seen.insert(key.clone()));
        if !keys.is_empty() {
            findings.push(format!("{name} has keyway's own keys, or another file's: {keys:?}"));
        }
    }
    findings
}
