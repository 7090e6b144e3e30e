//! The arrangement that these tests share.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

pub const REPLICATED: &str = "failover.durability = \"replicated\"\nfailover.down_after = \"1s\"";

/// A proxy, which reaches etcd through a relay of its own.
pub struct Member {
    pub keyway: Keyway,
    pub uplink: Relay,
}

pub struct Fleet {
    pub members: Vec<Member>,
    pub etcd: Etcd,
}

pub fn on_etcd(builder: KeywayBuilder, address: &str) -> KeywayBuilder {
    builder.config(format!("workers = 1\nstate.etcd = [\"http://{address}\"]"))
}

impl Fleet {
    /// Starts `count` proxies at the same moment, and waits until they know each other.
    pub fn start(count: usize, builder: KeywayBuilder) -> Fleet {
        let etcd = Etcd::start();
        let spawn = |_| {
            let uplink = Relay::to(&etcd.address());
            Member { keyway: on_etcd(builder.clone(), &uplink.address()).spawn(), uplink }
        };
        let fleet = Fleet { members: (0..count).map(spawn).collect(), etcd };
        fleet.proxies().for_each(Keyway::wait_until_ready);
        fleet.wait_until_whole();
        fleet
    }

    pub fn proxies(&self) -> impl Iterator<Item = &Keyway> + Clone {
        self.members.iter().map(|member| &member.keyway)
    }

    pub fn wait_until_whole(&self) {
        wait_until("all list every proxy, one leader and one epoch", || {
            let lists: Vec<_> = self.proxies().map(listed).collect();
            let first = &lists[0];
            lists.iter().all(|list| list == first)
                && first.len() == self.members.len()
                && first.iter().filter(|proxy| proxy["leader"] == true).count() == 1
                && first.iter().all(|proxy| proxy["epoch"] == first[0]["epoch"])
                && self.proxies().all(|proxy| proxy.metric("keyway_store_up", &[]) == 1.0)
        });
    }

    /// The leader, then the others.
    pub fn by_rank<const N: usize>(&self) -> [&Member; N] {
        self.wait_until_whole();
        let mut members: Vec<_> = self.members.iter().collect();
        members.sort_by_cached_key(|member| !leads(&member.keyway));
        members.try_into().ok().expect("the fleet has another size")
    }

    /// One audited writer through each of `proxies`, with keys on every shard.
    pub fn writers<'a>(proxies: impl IntoIterator<Item = &'a Keyway>) -> Writers {
        let keys = |writer| (0..16).map(|key| format!("audit:{writer}:{key}")).collect();
        let writers = Writers::on(proxies.into_iter().zip(0..).map(|(proxy, n)| (proxy.address(), keys(n))));
        // Slow enough that three proxies, etcd and the nodes all keep their deadlines on two cores.
        writers.set_pause(Duration::from_millis(20));
        writers.wait_for_more(32);
        writers
    }
}

pub fn listed(proxy: &Keyway) -> Vec<Value> {
    proxy.get("/proxies").as_array().unwrap().clone()
}

pub fn leads(proxy: &Keyway) -> bool {
    proxy.metric("keyway_leader", &[]) == 1.0
}

/// The id in the names of a proxy's links.
pub fn id_of(proxy: &Keyway) -> String {
    let own = listed(proxy).into_iter().find(|listed| listed["admin"] == proxy.admin_address());
    own.unwrap()["id"].as_str().unwrap().to_owned()
}

pub fn fill(proxy: &Keyway, count: usize) {
    let replies = proxy.client().pipeline((0..count).map(|n| cmd!["SET", format!("key:{n}"), n]));
    assert!(replies.iter().all(|reply| *reply == "OK"));
}

/// Starts to move all that the first of two shards owns, slowly enough for a fault to come in between.
pub fn begin_slow_move(proxy: &Keyway) -> Value {
    fill(proxy, 1200);
    proxy.post("/moves", json!({"slots": [[0, 8191]], "to": "b", "max_keys_per_second": 300})).ok()
}

#[track_caller]
pub fn assert_moved(proxy: &Keyway, shards: &[Shard]) {
    wait_until("the proxy knows of the move", || proxy.shard("b")["slots"] == json!([[0, 16383]]));
    let replies = proxy.client().pipeline((0..1200).map(|n| cmd!["GET", format!("key:{n}")]));
    assert!(replies.iter().zip(0..).all(|(reply, n)| *reply == n.to_string().as_str()));
    let source = shards[0].nodes().find(|node| node.address() == proxy.master_of("a")).unwrap();
    assert_eq!(source.call(cmd!["DBSIZE"]), 0);
}
