//! The dashboard in a real browser. Set `KEYWAY_TEST_SCREENSHOTS` to a folder to see what it saw.
//!
//! A browser is costly to start, so each test takes one through several steps, each named for its promise.

#[path = "../support/mod.rs"]
mod support;

mod browser;
mod faults;
mod operator;
mod pins;
mod shards;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use support::*;

/// Light traffic, half of it for a few favourite keys, until the result is dropped.
fn traffic(mut client: Client, favourites: &'static [&str]) -> Arc<()> {
    let handle = Arc::new(());
    let wanted = Arc::downgrade(&handle);
    thread::spawn(move || {
        let mut random = fastrand::Rng::with_seed(1);
        while wanted.strong_count() > 0 {
            let favourite =
                favourites[random.usize(..favourites.len()).min(random.usize(..favourites.len()))];
            let other = format!("user:{}", random.u32(..6000));
            if [favourite, &other].iter().any(|key| client.try_call(cmd!["GET", key]).is_err()) {
                return;
            }
            thread::sleep(Duration::from_millis(5));
        }
    });
    handle
}

/// Enough requests for `key` to stand out, even if the counts halve just then.
fn heat(client: &mut Client, key: &str) {
    client.pipeline((0..5000).map(|_| cmd!["GET", key]));
}
