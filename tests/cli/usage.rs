use std::process::{Command, Stdio};

use crate::assert_fails;
use crate::support::*;

/// Runs a command line whose admin address has nothing behind it.
fn keyway(line: &str) -> Finished {
    let (nobody, empty) = (Port::reserve(), scratch_dir());
    let mut command = keyway_command();
    run(command.args(line.split_whitespace()).env("KEYWAY_ADMIN", nobody.address()).current_dir(empty.path()))
}

/// Each verb under `parent` with its help, and theirs in turn.
fn verbs(parent: &str) -> Vec<(String, String)> {
    let help = keyway(&format!("{parent} --help")).success();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help");
    let children: Vec<_> = names.flat_map(|name| verbs(format!("{parent} {name}").trim())).collect();
    [(parent.to_owned(), help)].into_iter().chain(children).collect()
}

#[test]
fn every_verb_has_examples_and_is_in_the_manual() {
    let (verbs, manual) = (verbs(""), include_str!("../../docs/operations.md"));
    assert!(verbs.len() > 25);
    for (verb, help) in verbs {
        let examples = help.split_once("Examples:\n").expect(&verb).1;
        assert!(examples.contains(&format!("keyway {verb}")), "{help}");
        assert!(manual.contains(&format!("`keyway {verb}")), "{verb}");
    }
}

#[test]
fn wrong_usage_exits_with_2() {
    for (line, reason) in [
        ("", "Usage"),
        ("stauts", "status"),
        ("locate", "<KEY>"),
        ("shard add d", "MASTER"),
        ("move 0-99", "--to"),
        ("move 99-0 --to b", "ends before it starts"),
        ("move 16384 --to b", "0 to 16383"),
        ("move 0 --to b --max-keys-per-second 0", "--max-keys-per-second"),
        ("rebalance --weight a", "a=2"),
        ("rebalance --by luck", "memory"),
        ("placement rendezvous", "ketama"),
        ("status --admin redis://127.0.0.1:1", "http://host:9380"),
        ("check --admin 127.0.0.1:1", "takes no --admin"),
        ("completions cobol", "bash"),
    ] {
        assert_fails(keyway(line), 2, reason);
    }
}

#[test]
fn other_failures_exit_with_1_and_say_what_to_do() {
    for line in ["status", "health", "freeze", "--json locate k", "move --slots 0-9,12 --to b"] {
        assert_fails(keyway(line), 1, "is it running");
    }
    for line in
        ["run", "check", "import-twemproxy no.yml", "topology import no.json", "placement --pins no.toml"]
    {
        assert_fails(keyway(line), 1, "cannot read");
    }
}

#[test]
fn the_help_shows_no_token() {
    let help = run(keyway_command().args(["status", "--help"]).env("KEYWAY_TOKEN", "hunter2")).success();
    assert!(help.contains("KEYWAY_TOKEN") && !help.contains("hunter2"));
    assert!(!keyway("run --help").success().contains("KEYWAY_TOKEN"));
    assert_eq!(keyway("--version").success(), format!("keyway {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn bash_completes_verbs_and_the_other_shells_get_a_script() {
    let script = scratch_dir();
    std::fs::write(script.path().join("keyway.bash"), keyway("completions bash").success()).unwrap();
    let complete =
        ". ./keyway.bash; COMP_WORDS=(keyway swi); COMP_CWORD=1; _keyway keyway swi keyway; echo $COMPREPLY";
    assert_eq!(
        run(Command::new("bash").args(["-c", complete]).current_dir(&script)).success(),
        "switchover\n"
    );
    for shell in ["zsh", "fish"] {
        assert!(keyway(&format!("completions {shell}")).success().contains("max-keys-per-second"));
    }
}

#[test]
fn a_closed_stdout_or_stderr_is_no_panic() {
    let site = Deployment::start(1, 0, "");
    for (line, code) in
        [("status", 0), ("topology export", 0), ("completions zsh", 0), ("--help", 0), ("cancel", 1)]
    {
        let closed = || Stdio::from(std::io::pipe().unwrap().1);
        let mut command = keyway_command();
        command.args(line.split(' ')).env("KEYWAY_ADMIN", site.keyway.admin_url());
        assert_eq!(command.stdout(closed()).stderr(closed()).status().unwrap().code(), Some(code), "{line}");
    }
}
