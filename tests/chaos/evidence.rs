//! The folder that a failed run leaves behind: its schedule, the logs and the offending histories.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use crate::history::{Op, Stored};

static START: LazyLock<(Instant, SystemTime)> = LazyLock::new(|| (Instant::now(), SystemTime::now()));

/// The monotonic clock of all histories.
pub fn now() -> Duration {
    START.0.elapsed()
}

/// A time of [`now`] as the servers' logs would show it.
fn wall_clock(time: Duration) -> impl Display {
    humantime::format_rfc3339_micros(START.1 + time)
}

pub struct Evidence {
    dir: PathBuf,
    schedule: File,
}

impl Evidence {
    /// Replaces what an earlier run of that name left.
    pub fn collect(name: &str) -> Evidence {
        let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        let _ = fs::remove_dir_all(&dir);
        fs::create_dir_all(&dir).unwrap();
        let schedule = File::options().create(true).append(true).open(dir.join("schedule.log")).unwrap();
        Evidence { dir, schedule }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Adds a line to the schedule.
    pub fn note(&self, what: impl Display) {
        (&self.schedule).write_all(format!("{} {what}\n", wall_clock(now())).as_bytes()).unwrap();
    }

    pub fn keep_history(&self, name: &str, ops: &[Op], stored: &Stored) {
        let mut ops: Vec<_> = ops.iter().collect();
        ops.sort_by_key(|op| op.sent);
        let line = |Op { connection, sent, answered, action }: &Op| {
            format!("{} {} {connection} {action:?}\n", wall_clock(*sent), wall_clock(*answered))
        };
        let lines: String = ops.into_iter().map(line).collect();
        let name = format!("{}.log", name.replace(['{', '}'], ""));
        fs::write(self.dir.join(name), format!("{lines}{stored:?}\n")).unwrap();
    }

    /// Called while a test panics, so it must not.
    pub fn keep_file(&self, name: &str, path: &Path) {
        let _ = fs::copy(path, self.dir.join(name));
    }
}
