//! Audited clients under every kind of fault at once. docs/testing.md says how to run it for long.

#[path = "../support/mod.rs"]
mod support;

mod audit;
mod backups;
mod books;
mod caches;
mod evidence;
mod faults;
mod history;
mod lanes;
mod members;
mod moves;
mod pins;
mod run;
mod site;
mod subscribers;
mod tally;
mod writers;

use faults::{ProxyFault, ShardFault};
use run::Plan;
use site::State;

#[test]
fn acknowledged_writes_survive_chaos_with_a_state_file() {
    assert_no_findings(&Plan::from_environment("state-file", State::File));
}

#[test]
fn acknowledged_writes_survive_chaos_in_a_fleet() {
    assert_no_findings(&Plan::from_environment("fleet", State::Etcd));
}

/// A short run draws few faults, and would leave most kinds of partition out.
#[test]
fn acknowledged_writes_survive_chaos_of_partitions_alone() {
    assert_no_findings(&Plan {
        shard_faults: ShardFault::PARTITIONS,
        proxy_faults: ProxyFault::PARTITIONS,
        ..Plan::from_environment("partitions", State::Etcd)
    });
}

/// The runs above also lose masters that were cut off, and survive because replies wait for a replica.
#[test]
fn the_audit_finds_lost_writes_when_replies_do_not_wait_for_a_replica() {
    let findings = Plan {
        durability: "async",
        shard_faults: &[ShardFault::CutReplicasOffThenForceFailover],
        proxy_faults: &[],
        backs_up: false,
        ..Plan::short("async", State::File)
    }
    .run();
    assert!(findings.iter().any(|finding| finding.contains("is lost")), "{findings:#?}");
}

#[track_caller]
fn assert_no_findings(plan: &Plan) {
    let findings = plan.run();
    let first = &findings[..findings.len().min(20)];
    assert!(findings.is_empty(), "{} findings with seed {}: {first:#?}", findings.len(), plan.seed);
}
