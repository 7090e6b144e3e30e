//! The real core against model clients and nodes, through seeded schedules on a virtual clock.
//!
//! Bytes are cut anywhere, links stall and die, nodes answer with errors at any step, and views
//! change. A seed replays its schedule exactly.

mod audit;
mod client;
mod control;
pub mod fuzz;
mod network;
mod node;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

use client::Operation;
use control::{Change, SHARDS};
use node::{LARGE, State};
use world::World;

/// Under the two layouts these are on the first shard, on either, and on the second.
const KEYS: [&str; 3] = ["b", "c", "a"];

/// The first failure of `story` among `seeds`, if any.
fn failure(seeds: Range<u64>, settings: &str, story: impl Fn(&mut World)) -> Option<String> {
    let config = world::config(settings);
    seeds.into_iter().find_map(|seed| {
        let panic = catch_unwind(AssertUnwindSafe(|| story(&mut World::new(seed, &config)))).err()?;
        Some(format!("{} (seed {seed})", panic.downcast_ref::<String>().map_or("a panic", String::as_str)))
    })
}

fn operation(rng: &mut Rng) -> Operation {
    let mut keys = KEYS.map(str::to_owned).to_vec();
    rng.shuffle(&mut keys);
    keys.truncate(if rng.u8(..4) == 0 { rng.usize(2..=3) } else { 1 });
    match rng.u8(..20) {
        0 => Operation::Echo,
        1 => Operation::Block(keys.remove(0)),
        2..5 => Operation::Transaction(keys.remove(0)),
        5..12 => Operation::Read(keys),
        _ => Operation::Write(keys),
    }
}

fn strike(world: &mut World) {
    let World { rng, nodes, control, .. } = world;
    let shard = rng.usize(..SHARDS);
    let master = &mut nodes[control.master(shard)];
    let wire = rng.choice(&master.connections).map(|connection| connection.wire.clone());
    match (rng.u8(..16), wire) {
        (0..3, Some(wire)) => wire.borrow_mut().reset(),
        (3..6, Some(wire)) => wire.borrow_mut().is_cut = true,
        (6..10, Some(_)) => {
            master.state = rng.choice([State::Frozen, State::Loading, State::Busy, State::Full]).unwrap()
        }
        (10, _) => control.begin(Change::Switchover(shard), nodes),
        (11, _) => control.begin(Change::Failover(shard), nodes),
        (12, _) => control.begin(Change::Move, nodes),
        _ => world.heal(),
    }
}

/// A few clients work on the same keys through a storm of faults.
fn storm(world: &mut World) {
    for _ in 0..3 {
        let operations = (0..12).map(|_| operation(&mut world.rng)).collect();
        let (depth, capacity) =
            (world.rng.choice([1, 1, 3, 12]).unwrap(), world.rng.choice([40, 4096]).unwrap());
        world.connect(operations, depth, capacity);
    }
    let calm = world.rng.choice([3, 8, 20]).unwrap();
    for _ in 0..world.rng.usize(20..90) {
        world.step();
        if world.rng.u8(..calm) == 0 {
            strike(world);
        }
    }
    world.recover();
    audit::check(&world.clients, &world.stored());
}

#[test]
fn requests_keep_their_order_and_run_at_most_once_through_any_faults() {
    assert_eq!(failure(0..1500, "", storm), None);
}

#[test]
fn a_confirmed_write_outlives_its_master() {
    assert_eq!(failure(2000..2750, "failover.durability = 'replicated'", storm), None);
}

#[test]
fn replies_stay_within_the_byte_budget_and_a_paused_client_gets_them_all() {
    const BUDGET: usize = 8 * LARGE;
    /// The narrowest window, which is all that can be in flight when the client is paused.
    const IN_FLIGHT: usize = 16 * LARGE;
    let story = |world: &mut World| {
        let read = |rng: &mut Rng| match rng.u8(..4) {
            0 => vec!["b"],
            1 => vec!["b", "large{a}"],
            _ => vec!["large{a}"],
        };
        let reads =
            (0..80).map(|_| Operation::Read(read(&mut world.rng).into_iter().map(str::to_owned).collect()));
        let reads = reads.collect();
        world.connect(reads, 80, 2 * LARGE);
        let slow = world.control.master_of("b");
        world.clients[0].reads = world.rng.bool();
        for _ in 0..25 {
            world.step();
            if world.rng.u8(..4) == 0 {
                world.nodes[slow].state = State::Frozen;
            }
            let fetched: usize = world.nodes.iter().map(|node| node.large_bytes).sum();
            let held = fetched.saturating_sub(world.clients[0].wire.borrow().from_proxy.total);
            assert!(held <= BUDGET + IN_FLIGHT, "budget: {held} bytes are held");
        }
        world.clients[0].reads = true;
        world.recover();
        audit::check(&world.clients, &world.stored());
    };
    assert_eq!(failure(0..250, &format!("clients.max_output = '{BUDGET}B'"), story), None);
}

#[test]
fn it_finds_the_stale_writes_of_connections_that_are_not_killed() {
    let found = failure(0..1500, "", |world| {
        world.nodes.iter_mut().for_each(|node| node.ignores_kills = true);
        storm(world);
    });
    assert!(
        found.as_ref().is_some_and(|found| found.starts_with("stale write") || found.starts_with("order")),
        "{found:?}"
    );
}

#[test]
fn it_finds_the_writes_that_are_lost_when_control_does_not_wait_for_the_workers() {
    let found = failure(0..1500, "", |world| {
        world.control.is_hasty = true;
        storm(world);
    });
    // A read can miss the write before the audit of the nodes does.
    let is_loss = |found: &String| found.starts_with("lost write") || found.starts_with("order");
    assert!(found.as_ref().is_some_and(is_loss), "{found:?}");
}
