//! What a node says of itself in `INFO`.

use super::Version;
use crate::net::Mode;
use crate::resp::Info;
use crate::topology::Address;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub run_id: String,
    pub version: Version,
    pub mode: Mode,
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
    /// It is past `max_memory`, and has nothing that it may evict.
    pub is_full: bool,
    /// At `max_memory` it evicts keys that have no TTL, too.
    pub evicts_any_key: bool,
    /// Its last background save failed.
    pub snapshot_failed: bool,
    /// Its last write to the append-only file failed.
    pub log_failed: bool,
    /// The replicas that count toward `min-replicas-to-write`, where that is in force.
    pub good_replicas: Option<u64>,
    pub uptime_seconds: u64,
    pub work: Option<Work>,
}

/// What a process has done since it started.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Work {
    pub commands: f64,
    /// Of the thread that runs the commands, where the node tells that apart.
    pub cpu_seconds: f64,
}

impl Work {
    fn read(info: &Info) -> Option<Work> {
        let cpu = |own, whole| info.number::<f64>(own).or_else(|| info.number(whole));
        Some(Work {
            commands: info.number("total_commands_processed")?,
            cpu_seconds: cpu("used_cpu_sys_main_thread", "used_cpu_sys")?
                + cpu("used_cpu_user_main_thread", "used_cpu_user")?,
        })
    }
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
}

impl Report {
    /// `None` unless `info` has the server and replication sections.
    pub fn read(info: &Info) -> Option<Report> {
        let text = |name| info.get(name).unwrap_or_default().to_owned();
        let flag = |name| info.get(name) == Some("1");
        let (link, keys) = (Link::of(info)?, keys(info));
        let has_replicated = match (info.get("total_net_repl_input_bytes"), &link) {
            (Some(bytes), _) => bytes != "0",
            (None, Some(link)) => link.has_synced,
            // Before Redis 7. A sync leaves a backlog, and a promotion notes where the history forked.
            (None, None) => flag("repl_backlog_active") && info.get("second_repl_offset") != Some("-1"),
        };
        Some(Report {
            run_id: info.get("run_id")?.to_owned(),
            version: Version::read(info),
            mode: Mode::read(info),
            link,
            replid: text("master_replid"),
            former_replid: text("master_replid2"),
            offset: info.number("master_repl_offset").unwrap_or(0),
            has_backlog: flag("repl_backlog_active"),
            has_replicated,
            loading: is_loading(info),
            persists: persists(info, keys),
            followers: Followers::read(info),
            keys,
            used_memory: info.number("used_memory").unwrap_or(0),
            max_memory: info.number("maxmemory").unwrap_or(0),
            is_full: is_full(info),
            evicts_any_key: info.get("maxmemory_policy").is_some_and(|name| name.starts_with("allkeys-")),
            snapshot_failed: info.get("rdb_last_bgsave_status") == Some("err"),
            log_failed: flag("aof_enabled") && info.get("aof_last_write_status") == Some("err"),
            good_replicas: info.number("min_slaves_good_slaves"),
            uptime_seconds: info.number("uptime_in_seconds").unwrap_or(0),
            work: Work::read(info),
        })
    }

    /// The request for what [`Report::advanced`] reads: a quarter of all `INFO`. It needs Redis 7.
    pub const BRIEF: [&str; 4] = ["INFO", "replication", "persistence", "keyspace"];

    /// This report, with the offset and keys of a later reply to [`Report::BRIEF`] from the same
    /// process. `None` if more than those has changed.
    pub fn advanced(&self, info: &Info) -> Option<Report> {
        let is_same = info.get("master_replid")? == self.replid
            && Link::of(info)? == self.link
            && Followers::read(info) == self.followers
            && info.get("loading").is_some()
            && is_loading(info) == self.loading
            && persists(info, self.keys) == self.persists
            && (info.get("repl_backlog_active")? == "1") == self.has_backlog;
        let offset = info.number("master_repl_offset")?;
        is_same.then(|| Report { offset, keys: keys(info), ..self.clone() })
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

fn keys(info: &Info) -> u64 {
    info.keyspace().iter().fold(0, |sum, &(_, keys)| keys.saturating_add(sum))
}

fn is_loading(info: &Info) -> bool {
    info.get("loading") == Some("1") || info.get("async_loading") == Some("1")
}

fn is_full(info: &Info) -> bool {
    let number = |name| info.number::<u64>(name).unwrap_or(0);
    let can_evict = || match info.get("maxmemory_policy").and_then(|policy| policy.split_once('-')) {
        Some(("volatile", _)) => {
            info.keyspace().iter().any(|(db, _)| info.item(&format!("db{db}"), "expires") != Some("0"))
        }
        Some(_) => keys(info) > 0,
        None => false,
    };
    let limit = number("maxmemory");
    limit > 0
        && number("used_memory").saturating_sub(number("mem_not_counted_for_evict")) > limit
        && !can_evict()
}

fn persists(info: &Info, keys: u64) -> bool {
    info.get("aof_enabled") == Some("1") || has_saved(info, keys)
}

/// Whether the process has written a snapshot.
fn has_saved(info: &Info, keys: u64) -> bool {
    if let Some(saves) = info.get("rdb_saves") {
        return saves != "0";
    }
    // Before Redis 7, the time of the last save begins as that of the start, in whole seconds.
    let number = |name| info.number::<u64>(name);
    let now = number("server_time_usec").unwrap_or(u64::MAX) / 1_000_000;
    let started = now.saturating_sub(number("uptime_in_seconds").unwrap_or(0));
    number("rdb_last_save_time").is_some_and(|saved| saved > started.saturating_add(1))
        || number("rdb_last_bgsave_time_sec").is_some()
        || (keys > 0 && number("rdb_changes_since_last_save") == Some(0))
}

impl Link {
    /// `Some(None)` for a master.
    fn of(info: &Info) -> Option<Option<Link>> {
        if info.get("role")? == "master" { Some(None) } else { Link::read(info).map(Some) }
    }

    fn read(info: &Info) -> Option<Link> {
        Some(Link {
            upstream: Address {
                host: info.get("master_host")?.to_ascii_lowercase(),
                port: info.number("master_port")?,
            },
            up: info.get("master_link_status") == Some("up"),
            // For "never", Redis gives -1, and before 6.2.2 the time since 1970.
            has_synced: info
                .number::<i64>("master_link_down_since_seconds")
                .is_none_or(|seconds| (0..1_000_000_000).contains(&seconds)),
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
        }
        followers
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
    fn followers_that_sync_are_connected_and_not_online() {
        let text = "slave0:state=online,lag=1 slave1:state=online,lag=7 slave2:state=wait_bgsave,lag=0";
        assert_eq!(Followers::read(&info(text)), Followers { connected: 3, online: 2 });
    }

    #[test]
    fn a_node_past_its_memory_is_full_only_with_nothing_to_evict() {
        let full = |policy: &str, rest: &str| {
            is_full(&info(&format!("used_memory:200 maxmemory:100 maxmemory_policy:{policy} {rest}")))
        };
        assert!(full("noeviction", "db0:keys=5,expires=5") && full("volatile-lru", "db0:keys=5,expires=0"));
        assert!(
            !full("allkeys-lru", "db0:keys=5,expires=0") && !full("volatile-ttl", "db3:keys=5,expires=1")
        );
        assert!(!full("noeviction", "mem_not_counted_for_evict:150"));
    }

    #[test]
    fn a_brief_reply_advances_the_figures_and_nothing_else() {
        let brief = "role:master master_replid:a repl_backlog_active:1 loading:0 rdb_saves:0";
        let report = Report::read(&info(&format!("run_id:r {brief} master_repl_offset:1"))).unwrap();
        let advanced =
            |text: &str| report.advanced(&info(&format!("{text} master_repl_offset:9 db0:keys=2")));
        assert_eq!(advanced(brief), Some(Report { offset: 9, keys: 2, ..report.clone() }));
        for (old, new) in
            [("replid:a", "replid:b"), ("loading:0", "loading:1"), ("loading:0", ""), ("saves:0", "saves:1")]
        {
            assert_eq!(advanced(&brief.replace(old, new)), None, "{new}");
        }
    }

    #[test]
    fn redis_6_shows_a_promotion_and_a_snapshot_without_the_counters_for_them() {
        let read = |text: &str| {
            let server = "run_id:r role:master server_time_usec:1000500000 uptime_in_seconds:10";
            Report::read(&info(&format!("{server} rdb_changes_since_last_save:1 {text}"))).unwrap()
        };
        let restarted = read("repl_backlog_active:1 second_repl_offset:-1 rdb_last_save_time:990");
        assert!(!restarted.has_replicated && !restarted.persists);
        let promoted = read("repl_backlog_active:1 second_repl_offset:1 rdb_last_save_time:995");
        assert!(promoted.has_replicated && promoted.persists);
        assert!(!read("repl_backlog_active:0 second_repl_offset:1").has_replicated);
    }
}
