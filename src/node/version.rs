//! Which server a node runs, and whose snapshots it can load.

use std::fmt;

use crate::resp::Info;

/// A major and a minor version.
pub type Release = (u32, u32);

/// The first release to write each snapshot (RDB) format.
const REDIS_FORMATS: [(Release, u32); 6] =
    [((5, 0), 9), ((7, 0), 10), ((7, 2), 11), ((7, 4), 12), ((8, 6), 13), ((8, 8), 14)];
const VALKEY_FORMATS: [(Release, u32); 2] = [((7, 2), 11), ((9, 0), 80)];
/// A later release may have a format of its own.
const NEWEST_REDIS: Release = (8, 8);
const NEWEST_VALKEY: Release = (9, 1);
/// The last format that Redis and Valkey both read.
const SHARED_FORMAT: u32 = 11;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Version {
    valkey: bool,
    release: Release,
    text: String,
}

impl Version {
    pub fn read(info: &Info) -> Version {
        let valkey = info.get("valkey_version");
        let text = valkey.or_else(|| info.get("redis_version")).unwrap_or_default();
        let mut numbers = text.split('.').map(|number| number.parse().unwrap_or(0));
        let release = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        Version { valkey: valkey.is_some(), release, text: text.to_owned() }
    }

    /// Whether it has the commands of this release of Redis. Valkey has those of 7.2.
    pub fn is_at_least(&self, redis: Release) -> bool {
        redis <= if self.valkey { (7, 2) } else { self.release }
    }

    /// The format of its snapshots and of `DUMP`; `None` for a release that keyway does not know.
    pub fn snapshot_format(&self) -> Option<u32> {
        self.least_format().filter(|_| self.release <= if self.valkey { NEWEST_VALKEY } else { NEWEST_REDIS })
    }

    /// The newest format that it is known to read.
    fn least_format(&self) -> Option<u32> {
        let formats = if self.valkey { &VALKEY_FORMATS[..] } else { &REDIS_FORMATS };
        formats.iter().rfind(|(since, _)| *since <= self.release).map(|&(_, format)| format)
    }

    /// Whether this server can load a snapshot of `master`. One that cannot empties itself trying,
    /// so an unknown format is trusted only to the same server's releases from then on.
    pub fn can_follow(&self, master: &Version) -> bool {
        let same_server = self.valkey == master.valkey;
        match (self.least_format(), master.snapshot_format()) {
            (Some(read), Some(written)) => written <= read && (same_server || written <= SHARED_FORMAT),
            _ => same_server && self.release >= master.release,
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

    fn follows(replica: &str, master: &str) -> bool {
        let version = |name: &str| {
            let text = format!("{}\r\n", name.replace(' ', "_version:"));
            Version::read(&Info::parse(&Value::String(text.into())))
        };
        version(replica).can_follow(&version(master))
    }

    #[test]
    fn releases_with_one_format_follow_each_other() {
        for (one, other) in [
            ("valkey 9.0.1", "valkey 9.1.0"),
            ("valkey 7.2.5", "valkey 8.1.0"),
            ("redis 7.2.4", "valkey 8.1.0"),
            ("redis 7.4.1", "redis 8.4.0"),
            ("redis 6.0.9", "redis 6.2.6"),
        ] {
            assert!(follows(one, other) && follows(other, one), "{one} and {other}");
        }
    }

    #[test]
    fn a_newer_or_unknown_format_is_followed_one_way_only() {
        for (newer, older) in [
            ("redis 7.0.15", "redis 6.2.6"),
            ("redis 8.6.0", "redis 8.4.0"),
            ("redis 8.8.0", "valkey 8.1.0"),
            ("valkey 9.1.0", "redis 7.2.4"),
            ("valkey 9.9.0", "valkey 9.1.0"),
            ("redis 11.2.0", "redis 11.0.0"),
            ("redis 11.0.0", "valkey 8.0.0"),
        ] {
            assert!(follows(newer, older) && !follows(older, newer), "{newer} and {older}");
        }
    }

    #[test]
    fn formats_from_after_the_fork_are_foreign_to_each_other() {
        assert!(!follows("valkey 9.1.0", "redis 7.4.0") && !follows("redis 8.8.0", "valkey 9.0.0"));
    }
}
