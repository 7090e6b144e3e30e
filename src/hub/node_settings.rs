//! What clients have set on the nodes with `CONFIG SET`, on its way from the workers to the record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::View;
use super::slow_log::SlowLogSettings;

/// Every change rewrites the whole record, so what clients can add to it is bounded.
pub const MAX_NODE_SETTINGS: usize = 64;
const MAX_SETTING_BYTES: usize = 1024;

/// keyway's links and failover need these as they are. A `*` stands for any ending.
const DEPENDED_ON: [&str; 17] = [
    "requirepass",
    "masterauth",
    "masteruser",
    "primaryauth",
    "primaryuser",
    "port",
    "bind",
    "bind-source-addr",
    "protected-mode",
    "tls-*",
    "replica-read-only",
    "slave-read-only",
    "replica-priority",
    "slave-priority",
    "replica-announce*",
    "slave-announce*",
    "cluster-enabled",
];
/// These say where one node lives or keeps its files.
const NODES_OWN: [&str; 3] = ["dir", "dbfilename", "availability-zone"];
/// A name with one of these may hold a secret. The dot marks a module's setting, which may hold anything.
const SECRET_MARKS: [&str; 6] = ["pass", "auth", "secret", "token", "credential", "."];

/// Whether setting `name` on all nodes could lock keyway out, or break replication or failover.
pub fn is_depended_on(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    DEPENDED_ON.iter().any(|known| match known.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix.as_bytes()),
        None => name == known.as_bytes(),
    })
}

/// The last value that one setting was given through keyway.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeSetting {
    pub value: String,
    /// Microseconds since 1970. Of two proxies' values, the later wins.
    pub set_at: u64,
    /// The processes that have been sent it, each by the start of its run id.
    holders: BTreeSet<String>,
}

impl NodeSetting {
    pub fn is_held_by(&self, run_id: &str) -> bool {
        self.holders.contains(short(run_id))
    }

    pub fn add_holder(&mut self, run_id: &str) {
        self.holders.insert(short(run_id).to_owned());
    }

    pub fn remove_holder(&mut self, run_id: &str) {
        self.holders.remove(short(run_id));
    }

    pub fn retain_holders(&mut self, run_ids: &[String]) {
        self.holders.retain(|holder| run_ids.iter().any(|run_id| short(run_id) == holder));
    }
}

fn short(run_id: &str) -> &str {
    run_id.get(..8).unwrap_or(run_id)
}

/// By name, in lower case.
pub type SettingsByName = BTreeMap<String, NodeSetting>;

/// The settings that this proxy has passed on, and that the record does not have yet.
#[derive(Debug, Default)]
pub struct NodeSettings {
    unstored: watch::Sender<SettingsByName>,
    /// The latest `set_at` known, so that a slow clock cannot make a new value look old.
    latest: AtomicU64,
    /// Those of all the settings, stored or not, that the proxy obeys itself.
    pub slow_log: SlowLogSettings,
}

impl NodeSettings {
    /// Call once the masters and replicas of `view` have all taken these names and values.
    pub fn note<'a>(&self, view: &View, pairs: impl Iterator<Item = (&'a [u8], &'a [u8])>) {
        let nodes = view.shards.iter().flat_map(|shard| shard.master.iter().chain(&shard.replicas));
        let holders: BTreeSet<_> =
            nodes.filter_map(|node| Some(short(node.run_id.as_ref()?).to_owned())).collect();
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64);
        self.unstored.send_modify(|unstored| {
            for (name, value) in pairs.filter_map(|(name, value)| storable(name, value)) {
                if unstored.len() < MAX_NODE_SETTINGS || unstored.contains_key(&name) {
                    self.latest.fetch_max(now, Ordering::Relaxed);
                    let set_at = self.latest.fetch_add(1, Ordering::Relaxed) + 1;
                    unstored.insert(name, NodeSetting { value, set_at, holders: holders.clone() });
                }
            }
            self.slow_log.follow(|name| Some(&unstored.get(name)?.value));
        });
    }

    pub fn unstored(&self) -> watch::Receiver<SettingsByName> {
        self.unstored.subscribe()
    }

    /// Drops those that `stored` has, or has a later value for.
    pub fn acknowledge(&self, stored: &SettingsByName) {
        self.latest
            .fetch_max(stored.values().map(|setting| setting.set_at).max().unwrap_or(0), Ordering::Relaxed);
        self.unstored.send_if_modified(|unstored| {
            let count = unstored.len();
            unstored.retain(|name, own| stored.get(name).is_none_or(|stored| stored.set_at < own.set_at));
            self.slow_log
                .follow(|name| Some(unstored.get(name).or(stored.get(name)).map_or("", |own| &own.value)));
            unstored.len() != count
        });
    }
}

fn storable(name: &[u8], value: &[u8]) -> Option<(String, String)> {
    if name.len() + value.len() > MAX_SETTING_BYTES || is_depended_on(name) {
        return None;
    }
    let (name, value) = (str::from_utf8(name).ok()?.to_ascii_lowercase(), str::from_utf8(value).ok()?);
    let is_shared =
        !NODES_OWN.contains(&name.as_str()) && !SECRET_MARKS.iter().any(|mark| name.contains(mark));
    is_shared.then(|| (name, value.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_and_a_nodes_own_settings_are_never_stored() {
        for name in
            ["RequirePass", "tls-key-file-pass", "primaryauth", "ldap.bind", "rdma-secret", "dir", "port"]
        {
            assert_eq!(storable(name.as_bytes(), b"x"), None, "{name}");
        }
        assert_eq!(storable(b"MaxMemory", b"1gb"), Some(("maxmemory".to_owned(), "1gb".to_owned())));
    }
}
