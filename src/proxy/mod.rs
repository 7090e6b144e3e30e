//! The data path.

use std::io;
use std::sync::Arc;

use crate::hub::Hub;
use crate::net::Listener;

/// The running workers.
pub struct Proxy;

impl Proxy {
    /// Starts the workers and accepts clients. `hub` must have a view.
    pub fn start(_hub: &Arc<Hub>, _listeners: Vec<Listener>) -> io::Result<Proxy> {
        Ok(Proxy)
    }

    /// Stops accepting, answers what was received and closes each connection between requests.
    /// Returns once all are closed, after `drain` at the latest.
    pub async fn drain(self) {}
}
