//! Runs the commands of a guide under `docs/`, so that what a reader would paste is known to work.
//!
//! ```text
//! let guide = Guide::open("one-redis.md", &site.keyway).address("10.0.0.9:6379", &plain.address());
//! guide.run("Move the keys");
//! ```

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::{env, fs, iter, thread};

use parking_lot::Mutex;
use tempfile::TempDir;

use super::keyway::{Keyway, keyway_command};
use super::process::{run, scratch_dir};

/// A test that drops a guide with an `sh` block that it has not run fails. Commands that no test can
/// run, such as `systemctl`, go in a `text` block.
pub struct Guide {
    /// The `sh` blocks that have yet to run, each with the heading above it.
    blocks: Mutex<Vec<(String, String)>>,
    replacements: Vec<(String, String)>,
    /// The servers that the commands may name.
    addresses: Vec<String>,
    admin_url: String,
    dir: TempDir,
}

impl Guide {
    /// The guide's `keyway` commands go to `keyway`.
    #[track_caller]
    pub fn open(page: &str, keyway: &Keyway) -> Guide {
        Guide::open_for(page, &keyway.admin_address())
    }

    /// For a guide that begins before its proxy runs. `admin` is a port that the test has reserved.
    #[track_caller]
    pub fn open_for(page: &str, admin: &str) -> Guide {
        let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page)).unwrap();
        let dir = scratch_dir();
        fs::create_dir(dir.path().join("bin")).unwrap();
        symlink(keyway_command().get_program(), dir.path().join("bin/keyway")).unwrap();
        Guide {
            blocks: Mutex::new(sh_blocks(&text)),
            replacements: Vec::new(),
            addresses: vec![admin.to_owned()],
            admin_url: format!("http://{admin}"),
            dir,
        }
    }

    /// Puts a server of the test in place of an example, written `host:port` or `-h host -p port`.
    pub fn address(mut self, example: &str, real: &str) -> Guide {
        let as_options = |address: &str| format!("-h {}", address.replace(':', " -p "));
        self.addresses.push(real.to_owned());
        self.replace(example, real).replace(&as_options(example), &as_options(real))
    }

    /// Replaces any other text, such as a path.
    pub fn replace(mut self, example: &str, real: &str) -> Guide {
        self.replacements.push((example.to_owned(), real.to_owned()));
        self
    }

    /// Where the commands run.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Sends later `keyway` commands to another proxy.
    pub fn switch_to(&mut self, keyway: &Keyway) {
        self.admin_url = keyway.admin_url();
    }

    /// Runs the next `sh` block under `heading`, which must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, heading: &str) -> String {
        let mut blocks = self.blocks.lock();
        let Some(next) = blocks.iter().position(|(own, _)| own == heading) else {
            panic!("no sh block is left under {heading:?}")
        };
        let replace = |script: String, (example, real): &(String, String)| script.replace(example, real);
        let script = self.replacements.iter().fold(blocks.remove(next).1, replace);
        self.assert_reaches_only_the_tests_servers(&script);
        let inherited = env::var_os("PATH").unwrap_or_default();
        let path = iter::once(self.dir().join("bin")).chain(env::split_paths(&inherited));
        let mut bash = Command::new("bash");
        bash.args(["-euo", "pipefail", "-c", &script]).current_dir(self.dir());
        bash.env("PATH", env::join_paths(path).unwrap());
        run(bash.env("KEYWAY_ADMIN", &self.admin_url).env_remove("KEYWAY_TOKEN")).success()
    }

    /// An example that was not replaced, or `redis-cli`'s default port, would be someone else's server.
    #[track_caller]
    fn assert_reaches_only_the_tests_servers(&self, script: &str) {
        for line in script.lines().map(|line| line.split(" # ").next().unwrap_or(line)) {
            let line = line.replace(" -p ", ":");
            let words = line.split(|c: char| !c.is_ascii_alphanumeric() && !".:".contains(c));
            let is_address = |word: &&str| {
                word.rsplit_once(':').is_some_and(|(_, port)| port.len() > 3 && port.parse::<u16>().is_ok())
            };
            let addresses: Vec<_> = words.filter(is_address).collect();
            let are_known = addresses.iter().all(|address| self.addresses.iter().any(|own| own == address));
            let are_enough = addresses.len() >= line.matches("redis-cli").count();
            assert!(are_known && are_enough, "give this command a server with Guide::address: {line}");
        }
    }
}

impl Drop for Guide {
    fn drop(&mut self) {
        let left = self.blocks.get_mut();
        assert!(left.is_empty() || thread::panicking(), "these commands were not run: {left:#?}");
    }
}

fn sh_blocks(page: &str) -> Vec<(String, String)> {
    let (mut blocks, mut heading, mut lines) = (Vec::new(), "", page.lines());
    while let Some(line) = lines.next() {
        if let Some(language) = line.trim_start().strip_prefix("```") {
            let block: Vec<_> = lines.by_ref().take_while(|line| line.trim() != "```").collect();
            blocks.extend((language == "sh").then(|| (heading.to_owned(), block.join("\n"))));
        } else if line.starts_with('#') {
            heading = line.trim_start_matches('#').trim();
        }
    }
    blocks
}
