//! `keyway demo`, known only by what it prints.

use std::ops::Deref;
use std::path::Path;

use tempfile::TempDir;

use super::client::Client;
use super::keyway::keyway_command;
use super::process::{Finished, Process, run, scratch_dir};

pub struct Demo {
    process: Process,
    /// Its working and its temporary folder.
    dir: TempDir,
}

impl Demo {
    /// On ports of its own choosing, but never the usual ones.
    #[track_caller]
    pub fn start() -> Demo {
        Demo::start_with(&["--port", "0", "--admin-port", "0"])
    }

    #[track_caller]
    pub fn start_with(args: &[&str]) -> Demo {
        let (dir, mut command) = (scratch_dir(), keyway_command());
        command.arg("demo").args(args).current_dir(&dir).env("TMPDIR", dir.path());
        let process = Process::start(command);
        process.wait_until_up(|| process.log().contains("Ctrl-C"));
        Demo { process, dir }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The words after `label`, on the line that starts with it.
    #[track_caller]
    pub fn printed(&self, label: &str) -> Vec<String> {
        let log = self.log();
        let line = log.lines().find_map(|line| line.trim().strip_prefix(label)).expect(label);
        line.split([' ', ',', '(', ')']).filter(|word| !word.is_empty()).map(str::to_owned).collect()
    }

    pub fn address(&self) -> String {
        self.printed("clients").remove(0)
    }

    pub fn admin_url(&self) -> String {
        self.printed("dashboard").remove(0)
    }

    /// The address and the pid of the master and of the replica of `shard a` or `spare`.
    pub fn pair(&self, label: &str) -> [(String, i32); 2] {
        let words = self.printed(label);
        [1, 5].map(|at| (words[at].clone(), words[at + 2].parse().unwrap()))
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(&self.address())
    }

    #[track_caller]
    pub fn cli(&self, args: &[&str]) -> Finished {
        run(keyway_command().args(args).env("KEYWAY_ADMIN", self.admin_url()))
    }
}

impl Deref for Demo {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
