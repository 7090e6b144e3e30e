//! The machine against simulated nodes, through seeded schedules with a crash of the proxy at every step.
//!
//! The world itself asserts, in every schedule, that an epoch has one writable master and that a
//! node is promoted only after that is stored and the workers have left its predecessor.

mod nodes;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

use crate::config::Durability::{self, Async, Replicated};
use crate::store::OperationState;
use nodes::Life;
use world::{TICK, World};

/// Plays `story` on a healthy shard for each seed: once undisturbed, then once for each moment at
/// which the proxy can crash.
fn with_every_crash(seeds: Range<u64>, durability: Durability, story: impl Fn(&mut World)) {
    for seed in seeds {
        let moments = play(seed, durability, None, &story);
        assert!(!moments.is_empty(), "seed {seed}: the machine did nothing");
        for moment in moments {
            play(seed, durability, Some(moment + 1), &story);
        }
    }
}

/// Returns the moments that the story took.
fn play(
    seed: u64,
    durability: Durability,
    crash_at: Option<usize>,
    story: impl Fn(&mut World),
) -> Range<usize> {
    let mut rng = Rng::with_seed(seed);
    let shapes: [&[u32]; 4] = [&[100, 100], &[100, 100, 100], &[100, 50, 100], &[100, 100, 0, 10]];
    let priorities = shapes[rng.usize(..shapes.len())];
    let mut world = World::new(rng, durability, priorities);
    world.crash_at = crash_at;
    assert!(world.recovers());
    while world.acknowledged.len() < 4 {
        world.run(1);
    }
    let start = world.moments;
    if catch_unwind(AssertUnwindSafe(|| story(&mut world))).is_err() {
        let World { events, nodes, record, .. } = &world;
        panic!("seed {seed}, crash at {crash_at:?}\n{events:#?}\n{nodes:?}\n{:?}", record.failover);
    }
    start..world.moments
}

/// Kills, freezes or restarts the master, and returns it.
fn strike_master(world: &mut World) -> usize {
    let master = world.master();
    match world.rng.u8(..4) {
        0 => world.nodes.kill(master),
        1 => world.nodes.all[master].life = Life::Frozen,
        2 => world.nodes.restart(master, 0),
        _ => world.nodes.restart(master, world.rng.usize(1..8)),
    }
    master
}

fn revive(world: &mut World, at: usize) {
    world.nodes.all[at].stalled = false;
    match world.nodes.all[at].life {
        Life::Running => {}
        Life::Frozen => world.nodes.thaw(at),
        Life::Dead => world.nodes.restart(at, world.rng.usize(..8)),
    }
}

fn assert_nothing_lost(world: &World) {
    assert_eq!(world.lost(&world.acknowledged), [0; 0]);
}

#[test]
fn a_lost_master_is_replaced_and_returns_as_a_replica() {
    with_every_crash(0..40, Async, |world| {
        let earlier = world.acknowledged.clone();
        world.run(8);
        let old = strike_master(world);
        assert!(world.recovers());
        revive(world, old);
        assert!(world.recovers());
        assert_eq!((world.failovers(), world.lost(&earlier)), (1, Vec::new()));
    });
}

#[test]
fn replicated_writes_survive_two_failovers_in_a_row() {
    with_every_crash(100..120, Replicated, |world| {
        for _ in 0..2 {
            let old = strike_master(world);
            assert!(world.recovers());
            revive(world, old);
            assert!(world.recovers());
            world.run(4);
        }
        assert_nothing_lost(world);
    });
}

#[test]
fn a_switchover_loses_nothing() {
    with_every_crash(200..230, Async, |world| {
        assert!(world.switch_over(false));
        assert!(world.recovers());
        assert_eq!((world.failovers(), world.record.operations[0].state), (1, OperationState::Done));
        assert_nothing_lost(world);
    });
}

#[test]
fn a_switchover_in_which_a_node_freezes_ends_with_one_master() {
    for seed in 0..400 {
        play(seed, Replicated, None, |world| {
            assert!(world.switch_over(false));
            let (ticks, victim) = (world.rng.usize(..4), world.rng.usize(..world.nodes.all.len()));
            world.run(ticks);
            world.nodes.all[victim].life = Life::Frozen;
            world.run(30);
            revive(world, victim);
            assert!(world.recovers());
            assert!(!world.record.operations[0].is_running());
            assert_nothing_lost(world);
        });
    }
}

#[test]
fn a_fault_on_the_proxys_own_path_starts_no_failover() {
    with_every_crash(300..305, Async, |world| {
        world.unreachable = Some(world.master());
        world.run(50);
        world.unreachable = None;
        assert!(world.recovers());
        assert_eq!(world.record.topology.epoch.0, 1);
    });
}

#[test]
fn a_replica_that_missed_writes_waits_for_an_operator() {
    with_every_crash(400..410, Async, |world| {
        (1..world.nodes.all.len()).for_each(|at| world.nodes.all[at].stalled = true);
        world.run(60);
        world.nodes.kill(0);
        (1..world.nodes.all.len()).for_each(|at| revive(world, at));
        world.run(30);
        assert_eq!(world.failovers(), 0);
        assert!(world.events.iter().any(|event| event.contains("is stale")));
        assert!(world.switch_over(true));
        assert!(world.recovers());
        assert_eq!(world.failovers(), 1);
    });
}

/// Any nodes freeze and links stall, at any time. No process loses its memory, so no write may be lost.
#[test]
fn replicated_writes_survive_any_freezes_and_stalls() {
    for seed in 0..500 {
        play(seed, Replicated, Some(seed as usize % 60 + 5), |world| {
            for _ in 0..6 {
                let at = world.rng.usize(..world.nodes.all.len());
                match world.rng.u8(..5) {
                    0 => world.nodes.all[at].stalled = true,
                    1 => world.nodes.all[at].life = Life::Frozen,
                    2 => {
                        let master = world.master();
                        world.nodes.all[master].life = Life::Frozen;
                    }
                    _ => revive(world, at),
                }
                let ticks = world.rng.usize(..30);
                world.run(ticks);
            }
            (0..world.nodes.all.len()).for_each(|at| revive(world, at));
            assert!(world.recovers());
            assert_nothing_lost(world);
        });
    }
}

/// As above, while priorities change and the workers are slow to take up a view.
#[test]
fn replicated_writes_survive_any_change_of_witnesses() {
    for seed in 0..500 {
        play(seed, Replicated, Some(seed as usize % 60 + 5), |world| {
            for _ in 0..10 {
                let at = world.rng.usize(..world.nodes.all.len());
                match world.rng.u8(..7) {
                    0 | 1 => world.nodes.all[at].stalled = true,
                    2 => world.nodes.all[at].priority = 100 - world.nodes.all[at].priority.min(100),
                    3 => world.workers_lag ^= true,
                    4 => {
                        let master = world.master();
                        world.nodes.all[master].life = Life::Frozen;
                    }
                    _ => revive(world, at),
                }
                let ticks = world.rng.usize(..30);
                world.run(ticks);
            }
            world.workers_lag = false;
            (0..world.nodes.all.len()).for_each(|at| revive(world, at));
            assert!(world.recovers());
            assert_nothing_lost(world);
        });
    }
}

#[test]
fn a_witness_whose_priority_became_zero_is_not_passed_over() {
    for seed in 0..40 {
        play(seed, Replicated, None, |world| {
            (2..world.nodes.all.len()).for_each(|at| world.nodes.all[at].stalled = true);
            world.run(6);
            world.nodes.all[1].priority = 0;
            world.nodes.kill(0);
            world.run(40);
            world.nodes.all[1].priority = 100;
            (2..world.nodes.all.len()).for_each(|at| revive(world, at));
            assert!(world.recovers());
            assert_nothing_lost(world);
        });
    }
}

#[test]
fn a_replica_that_is_cut_off_stops_neither_writes_nor_a_later_failover() {
    with_every_crash(500..520, Replicated, |world| {
        if world.nodes.all.len() == 2 {
            return assert!(world.switch_over(false) && world.recovers());
        }
        world.nodes.all[1].life = Life::Frozen;
        for _ in 0..6 {
            let before = world.acknowledged.len();
            world.run(20);
            assert!(world.acknowledged.len() > before);
        }
        world.nodes.kill(0);
        assert!(world.recovers());
        assert_nothing_lost(world);
    });
}

#[test]
fn a_slow_command_that_is_sent_to_each_new_master_causes_one_failover() {
    const TICKS: u32 = 80;
    for seed in 0..40 {
        play(seed, Async, Some(seed as usize + 5), |world| {
            let mut remaining = vec![0; world.nodes.all.len()];
            for _ in 0..8 * TICKS {
                let master = world.master();
                if remaining[master] == 0 && world.record.holds.shards.is_empty() {
                    (remaining[master], world.nodes.all[master].life) = (TICKS + 4, Life::Frozen);
                }
                world.run(1);
                for (at, left) in remaining.iter_mut().enumerate().filter(|(_, left)| **left > 0) {
                    *left -= 1;
                    if *left == 4 {
                        world.nodes.all[at].busy = TICK * TICKS;
                        world.nodes.thaw(at);
                    }
                }
            }
            assert!(world.failovers() <= 1);
        });
    }
}

#[test]
fn an_empty_master_wipes_no_replica_that_returns_after_a_power_cut() {
    with_every_crash(600..610, Async, |world| {
        world.run(10);
        let earlier = world.acknowledged[..2].to_vec();
        (0..world.nodes.all.len()).for_each(|at| world.nodes.kill(at));
        world.crash();
        world.nodes.restart(0, 0);
        world.run(20);
        (1..world.nodes.all.len()).for_each(|at| world.nodes.restart(at, usize::MAX));
        world.run(30);
        assert!(world.switch_over(true) && world.recovers());
        assert_eq!(world.lost(&earlier), [0; 0]);
    });
}

#[test]
fn after_any_faults_the_shard_recovers_at_worst_by_force() {
    for seed in 0..500 {
        play(seed, Async, Some(seed as usize % 60 + 5), |world| {
            for _ in 0..6 {
                let at = world.rng.usize(..world.nodes.all.len());
                match world.rng.u8(..6) {
                    0 => world.nodes.kill(at),
                    1 => drop(strike_master(world)),
                    2 => drop(world.switch_over(false)),
                    _ => revive(world, at),
                }
                let ticks = world.rng.usize(..20);
                world.run(ticks);
            }
            (0..world.nodes.all.len()).for_each(|at| revive(world, at));
            if world.recovers() || (world.switch_over(true) && world.recovers()) {
                return;
            }
            assert!(world.events.iter().any(|event| event.contains("--to")));
            let fullest = (0..world.nodes.all.len()).max_by_key(|&at| world.nodes.all[at].log.len());
            assert!(world.switch_over_to(fullest, true) && world.recovers());
        });
    }
}
