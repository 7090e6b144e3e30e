//! Logs the requests that keyway refuses. Clients can cause them at will, so a worker logs only one a second.

use std::sync::Arc;
use std::time::Duration;

use super::time::Timestamp;
use crate::hub::Hub;

pub struct Refusals {
    hub: Arc<Hub>,
    next: Timestamp,
}

impl Refusals {
    pub fn new(hub: Arc<Hub>) -> Refusals {
        Refusals { hub, next: Timestamp::START }
    }

    pub fn log(&mut self, error: &[u8], now: Timestamp) {
        if now >= self.next {
            self.next = now + Duration::from_secs(1);
            self.hub.events.warn("refused", None, String::from_utf8_lossy(error[1..].trim_ascii_end()));
        }
    }
}
