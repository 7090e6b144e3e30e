//! `redis-cli`'s special modes, which lean on `INFO`, `SCAN` and the exact order of replies.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::Command;

use crate::support::*;

const KEYS: usize = 5000;

#[test]
fn redis_cli_loads_scans_and_measures_every_shard() {
    for shards in [1, 3] {
        let site = Deployment::start(shards, 0, "");
        let cli = |args: &[&str]| {
            let mut command = Command::new("redis-cli");
            command.args(["-p", &site.keyway.port().to_string()]).args(args);
            command
        };
        let keys: BTreeSet<String> = (0..KEYS).map(|number| format!("key:{number}")).collect();
        let input = site.keyway.dir().join("input");
        let sets: String = keys.iter().map(|key| format!("SET {key} value\r\n")).collect();
        fs::write(&input, sets + "RPUSH longest a b c\r\n").unwrap();

        let loaded = run(cli(&["--pipe"]).stdin(File::open(&input).unwrap())).success();
        assert!(loaded.contains(&format!("errors: 0, replies: {}", KEYS + 1)), "{loaded}");

        let scanned = run(&mut cli(&["--scan", "--pattern", "key:*"])).success();
        assert_eq!(scanned.lines().map(str::to_owned).collect::<BTreeSet<_>>(), keys);

        let biggest = run(&mut cli(&["--bigkeys"])).success();
        assert!(
            biggest.contains(&format!("{KEYS} strings with {} bytes", KEYS * "value".len())),
            "{biggest}"
        );
        assert!(
            biggest.lines().any(|line| line.contains("longest") && line.contains("3 items")),
            "{biggest}"
        );

        // It prints until it is stopped, and flushes only when its buffer is full.
        let stat = Process::start(cli(&["--stat", "-i", "0.001"]));
        stat.wait_for_log(&format!("\n{} ", KEYS + 1));
    }
}
