//! Waiting for conditions, so that tests are quick on a fast machine and right on a slow one.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long anything that should happen may take. Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(180);

const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Polls until `probe` has a value. `what` completes "timed out waiting until …".
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    let mut pause = Duration::from_millis(2);
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        sleep(pause);
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// For promises that something does not happen: checks `condition` throughout `period`.
#[track_caller]
pub fn holds_for(period: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    loop {
        assert!(condition(), "after {:?} it is no longer true that {what}", start.elapsed());
        if start.elapsed() >= period {
            return;
        }
        sleep(LONGEST_PAUSE);
    }
}
