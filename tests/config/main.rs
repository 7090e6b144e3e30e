//! `proxy.toml` as users meet it: through `keyway check` and `keyway run`.

mod errors;
mod examples;
mod forms;
mod secrets;
#[path = "../support/mod.rs"]
mod support;

use support::{Finished, keyway_command, run, scratch_dir};

/// Appended to a file under test, so that its own lines keep their numbers.
const SHARD: &str = "\n[[shard]]\nname = \"last\"\nmaster = \"127.0.0.1:7999\"\n";

/// `keyway check` on a file with exactly these bytes.
fn check_bytes(bytes: impl AsRef<[u8]>) -> Finished {
    let dir = scratch_dir();
    std::fs::write(dir.path().join("proxy.toml"), bytes).unwrap();
    run(keyway_command().arg("check").current_dir(dir.path()).env("EMPTY", "").env_remove("UNSET"))
}

fn check(settings: &str) -> Finished {
    check_bytes(format!("{settings}{SHARD}"))
}

/// The message for `settings`, which must be refused at `line` with all of `words`.
#[track_caller]
fn refused(settings: &str, line: usize, words: &[&str]) -> String {
    let Finished { code, stdout, stderr } = check(settings);
    assert_eq!((code, stdout.as_str()), (Some(1), ""), "{settings}\n{stderr}");
    for word in words.iter().chain([&format!("proxy.toml, line {line}:").as_str()]) {
        assert!(stderr.contains(word), "{settings}\nlacks {word:?}:\n{stderr}");
    }
    stderr
}
