//! Backups in a fleet: any proxy takes the command, and every proxy's clients are held.

use serde_json::Value;

use crate::fleet::*;
use crate::support::*;

#[test]
fn a_backup_through_a_follower_is_one_moment_for_the_clients_of_every_proxy() {
    let (shards, dir) = (Shard::start_many(3, 0, &Node::builder()), scratch_dir());
    let fleet =
        Fleet::start(2, Keyway::builder().shards(&shards).config("admin.token = \"a-long-enough-s3cret\""));
    let [leader, follower] = fleet.by_rank().map(|member| &member.keyway);
    let server = Server::UnderTest.program();
    let cli = |keyway: &Keyway, args: &[&str]| {
        keyway.cli(&[args, &["--server", server.to_str().unwrap()]].concat()).success()
    };
    let (spare, bank) = (Deployment::start(1, 0, ""), Bank::open(&[leader.address(), follower.address()]));
    let paths = ["1", "2", "3"].map(|name| dir.path().join(name).display().to_string());
    for (path, options) in paths.iter().zip([&[][..], &[], &["--no-fork"]]) {
        cli(follower, &[&["backup", path], options].concat());
        cli(&spare.keyway, &["restore", path, "--replace"]);
        Bank::assert_balanced(&mut spare.client());
        bank.wait_for_more();
    }
    drop(bank);
    let last = |proxy: &Keyway| proxy.metric("keyway_last_backup_timestamp_seconds", &[]);
    wait_until("both know of the last backup", || last(leader) > 0.0 && last(follower) == last(leader));

    follower.client().ok("FLUSHALL");
    cli(follower, &["restore", &paths[0]]);
    Bank::assert_balanced(&mut leader.client());
}

#[test]
fn requests_go_on_when_the_leader_and_etcd_die_in_the_hold() {
    let (shards, dir) = (Shard::start_many(2, 0, &Node::builder()), scratch_dir());
    let config = "failover.hold = \"5s\"\nbackend.timeout = \"60s\"";
    let fleet = Fleet::start(2, Keyway::builder().shards(&shards).config(config));
    let [leader, follower] = fleet.by_rank().map(|member| &member.keyway);
    let (on_a, on_b) = (follower.key_on("a", "key"), follower.key_on("b", "key"));
    // A write that is not answered keeps the leader from settling on the hold.
    let mut stuck = leader.client();
    stuck.ok(cmd!["SET", on_a, 0]);
    shards[0].master.call("CLIENT PAUSE 60000 WRITE");
    stuck.send(cmd!["SET", on_a, 1]);

    let mut command = keyway_command();
    command.arg("backup").arg(dir.path()).env("KEYWAY_ADMIN", leader.admin_url());
    let epoch = |proxy: &Keyway| -> Value { proxy.get("/topology")["epoch"].clone() };
    let (before, backup) = (epoch(follower), Process::start(command));
    wait_until("the follower knows of the hold", || epoch(follower) != before);
    leader.kill();
    fleet.etcd.kill();

    assert_eq!(follower.client().call(cmd!["SET", on_b, 1]), "OK");
    assert!(!backup.wait_for_exit().success() && !dir.path().join("manifest.json").exists());
}
