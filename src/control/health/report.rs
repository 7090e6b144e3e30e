//! What a node says of itself in `INFO`.

use std::fmt;

use crate::resp::Info;
use crate::topology::Address;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub run_id: String,
    pub version: Version,
    /// `None` for a master.
    pub link: Option<Link>,
    /// Names the history that `offset` counts in. A replica has its master's.
    pub replid: String,
    /// The history that `replid` branched from.
    pub former_replid: String,
    pub offset: u64,
    /// A master without a backlog takes a new `replid` when its first replica connects.
    pub has_backlog: bool,
    /// Whether this process has ever received data from a master.
    pub has_replicated: bool,
    pub loading: bool,
    /// Whether it keeps an append-only file, or has saved a snapshot since it started.
    pub persists: bool,
    pub followers: Followers,
    pub keys: u64,
    pub used_memory: u64,
    pub max_memory: u64,
}

/// A replica's link to its upstream.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    /// As the replica knows it, which need not be as keyway does.
    pub upstream: Address,
    pub up: bool,
    /// Whether the link has been up since the node last started or was a master.
    pub has_synced: bool,
    pub priority: u32,
}

/// The replicas that a node feeds, as it counts them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Followers {
    /// Those in their first sync too.
    pub connected: usize,
    pub online: usize,
    /// Online, and heard from in the last two seconds.
    pub acknowledging: usize,
}

impl Report {
    /// `None` unless `info` has the server and replication sections.
    pub fn read(info: &Info) -> Option<Report> {
        let text = |name| info.get(name).unwrap_or_default().to_owned();
        let flag = |name| info.get(name) == Some("1");
        let link = match info.get("role")? {
            "master" => None,
            _ => Some(Link::read(info)?),
        };
        Some(Report {
            run_id: info.get("run_id")?.to_owned(),
            version: Version::read(info),
            link,
            replid: text("master_replid"),
            former_replid: text("master_replid2"),
            offset: info.number("master_repl_offset").unwrap_or(0),
            has_backlog: flag("repl_backlog_active"),
            has_replicated: info.get("total_net_repl_input_bytes") != Some("0"),
            loading: flag("loading") || flag("async_loading"),
            persists: flag("aof_enabled") || info.get("rdb_saves").is_some_and(|saves| saves != "0"),
            followers: Followers::read(info),
            keys: info.keyspace().iter().fold(0, |sum, &(_, keys)| keys.saturating_add(sum)),
            used_memory: info.number("used_memory").unwrap_or(0),
            max_memory: info.number("maxmemory").unwrap_or(0),
        })
    }

    pub fn is_master(&self) -> bool {
        self.link.is_none()
    }

    pub fn link_is_up(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.up)
    }

    pub fn priority_is_zero(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.priority == 0)
    }

    /// Whether this node is fed by `master`, directly or through others. Addresses would not
    /// tell, since a node may be known by several.
    pub fn follows(&self, master: &Report) -> bool {
        self.link_is_up() && !self.loading && self.replid == master.replid
    }

    /// Whether the two differ in more than the figures that move all the time.
    pub fn differs_from(&self, other: &Report) -> bool {
        (&self.run_id, &self.link, &self.replid, self.loading, self.followers)
            != (&other.run_id, &other.link, &other.replid, other.loading, other.followers)
    }
}

impl Link {
    fn read(info: &Info) -> Option<Link> {
        Some(Link {
            upstream: Address {
                host: info.get("master_host")?.to_ascii_lowercase(),
                port: info.number("master_port")?,
            },
            up: info.get("master_link_status") == Some("up"),
            has_synced: info.get("master_link_down_since_seconds") != Some("-1"),
            priority: info.number("slave_priority").unwrap_or(100),
        })
    }
}

impl Followers {
    fn read(info: &Info) -> Followers {
        let mut followers = Followers::default();
        for line in (0..).map(|index| format!("slave{index}")) {
            let Some(state) = info.item(&line, "state") else { break };
            let online = state == "online";
            followers.connected += 1;
            followers.online += usize::from(online);
            followers.acknowledging +=
                usize::from(online && matches!(info.item(&line, "lag"), Some("0" | "1")));
        }
        followers
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Version {
    valkey: bool,
    release: (u32, u32),
    text: String,
}

impl Version {
    fn read(info: &Info) -> Version {
        let valkey = info.get("valkey_version");
        let text = valkey.or(info.get("redis_version")).unwrap_or_default();
        let mut numbers = text.split('.').map(|number| number.parse().unwrap_or(0));
        let release = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        Version { valkey: valkey.is_some(), release, text: text.to_owned() }
    }

    /// Whether this server can load a snapshot of `master`. One that cannot empties itself trying.
    pub fn can_follow(&self, master: &Version) -> bool {
        // Valkey forked from Redis 7.2, and kept its format until Valkey 9.
        const FORK: (u32, u32) = (7, 2);
        match (self.valkey, master.valkey) {
            (true, false) => master.release <= FORK,
            (false, true) => self.release >= FORK && master.release < (9, 0),
            _ => self.release >= master.release,
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", if self.valkey { "Valkey" } else { "Redis" }, self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Value;

    fn info(text: &str) -> Info {
        Info::parse(&Value::String(text.replace(' ', "\r\n").into()))
    }

    #[test]
    fn a_replica_that_has_never_synced_is_told_from_one_that_lost_its_link() {
        let link = |down_since: &str| {
            let text = "run_id:r role:slave master_host:A master_port:1 master_link_status:down";
            let info = info(&format!("{text} master_link_down_since_seconds:{down_since}"));
            Report::read(&info).unwrap().link.unwrap()
        };
        assert!(!link("-1").has_synced);
        assert!(link("0").has_synced);
    }

    #[test]
    fn followers_that_sync_or_have_fallen_silent_do_not_acknowledge() {
        let text = "slave0:state=online,lag=1 slave1:state=online,lag=7 slave2:state=wait_bgsave,lag=0";
        assert_eq!(Followers::read(&info(text)), Followers { connected: 3, online: 2, acknowledging: 1 });
    }

    #[test]
    fn a_server_follows_only_those_whose_snapshots_it_reads() {
        let [redis7, redis8, valkey8, valkey9] = [
            "redis_version:7.0.15",
            "redis_version:8.8.0",
            "redis_version:7.2.4 valkey_version:8.1.0",
            "redis_version:7.2.4 valkey_version:9.1.0",
        ]
        .map(|text| Version::read(&info(text)));
        for (replica, master) in [(&redis8, &redis7), (&valkey9, &redis7), (&redis8, &valkey8)] {
            assert!(replica.can_follow(master), "{replica} of {master}");
        }
        for (replica, master) in [(&redis7, &redis8), (&valkey9, &redis8), (&redis8, &valkey9)] {
            assert!(!replica.can_follow(master), "{replica} of {master}");
        }
    }
}
