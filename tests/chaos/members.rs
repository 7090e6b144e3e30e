//! Shards that leave and join again. Any of them may, and suffers its faults meanwhile.

use serde_json::json;

use crate::faults::tell;
use crate::moves::Mover;
use crate::support::{Node, Shard, wait_until};

const JOINED: &str = "shards that joined";
const LEFT: &str = "shards that left";
const EMPTY: &str = "shards that left, audited as empty";
pub const KINDS: [&str; 3] = [JOINED, LEFT, EMPTY];

impl Mover<'_> {
    pub fn change_shards(&mut self) {
        let (site, listed) = (self.site, self.site.listed_shards());
        match site.shards.iter().find(|shard| listed.iter().all(|other| other.name != shard.name)) {
            Some(absent) => self.join(absent),
            None => {
                let shard = self.rng.choice(listed).unwrap();
                if self.rng.bool() {
                    self.leave_spared(shard)
                } else {
                    self.leave(shard);
                }
            }
        }
    }

    /// Offers the nodes as they were left, and resets them only if keyway asks for that.
    fn join(&mut self, shard: &Shard) {
        // A fault from before it left may still last.
        drop(self.site.spare(shard));
        let replicas: Vec<_> = shard.replicas.iter().map(Node::address).collect();
        let body = json!({"name": shard.name, "master": shard.master.address(), "replicas": replicas});
        let Err(refusal) = self.perform(JOINED, "POST /shards", body.clone()) else { return };
        if refusal.contains("empty it first") || refusal.contains("run REPLICAOF NO ONE") {
            for node in shard.nodes() {
                tell(node, "REPLICAOF NO ONE");
                tell(node, "FLUSHALL");
            }
            let _ = self.perform(JOINED, "POST /shards", body);
        }
    }

    fn leave(&mut self, shard: &Shard) -> bool {
        self.perform(LEFT, &format!("DELETE /shards/{}", shard.name), json!({})) == Ok(true)
    }

    /// A node that is down when its shard leaves returns with old keys, so only these are audited.
    fn leave_spared(&mut self, shard: &Shard) {
        let _spared = self.site.spare(shard);
        if self.site.wait_until_whole(shard).is_none() || !self.leave(shard) {
            return;
        }
        for master in shard.nodes().filter(|node| node.is_master()) {
            let keys = master.call("KEYS *").texts();
            if !keys.is_empty() {
                let (name, port) = (&shard.name, master.port());
                return self.findings.push(format!("shard {name} has left, but {port} keeps {keys:?}"));
            }
        }
        wait_until(&format!("the replicas of shard {}, which has left, are empty", shard.name), || {
            shard.nodes().all(|node| node.client().try_call("DBSIZE").is_ok_and(|keys| keys == 0))
        });
        self.site.tally.add(EMPTY, 1);
    }
}
