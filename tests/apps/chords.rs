//! Celery's results come by pub/sub, so one lost message is a caller that hangs.

use std::time::Duration;
use std::{env, thread};

use crate::recipes::recipe;
use crate::support::*;
use crate::workload::run_against;

/// Longer than a chord takes.
const HICCUP: Duration = Duration::from_millis(200);

#[test]
fn celery_chords_lose_no_result_while_subscriptions_are_slow() {
    let chords = env::var("KEYWAY_TEST_CHORDS").map_or(300, |count| count.parse().expect("not a number"));
    let parts = usize::div_ceil(chords, 100);
    let [a, b, c] = [(); 3].map(|()| Node::start());
    let relay = Relay::to(&c.address());
    let shards =
        Keyway::builder().shard("a", &a, &[]).shard("b", &b, &[]).shard_at("c", &relay.address(), &[]);
    let keyway = shards.config("workers = 3").config(recipe("Celery")).start();
    thread::scope(|scope| {
        // In parts, since a program has a limited time to end.
        let chords =
            scope.spawn(|| (0..parts).for_each(|_| run_against(&keyway, "celery_chords.py PORT 100")));
        while !chords.is_finished() {
            relay.stall_only("subscriptions-");
            thread::sleep(HICCUP);
            relay.heal();
            thread::sleep(HICCUP * 4);
        }
    });
}
