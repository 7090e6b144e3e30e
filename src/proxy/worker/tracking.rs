//! Closes the tracking links that have gone silent or are no longer needed.

use super::Worker;
use crate::proxy::backend::Fault;
use crate::proxy::network::Network;

impl Worker {
    pub(super) fn tick_tracking(&mut self, network: &mut impl Network) {
        for link in self.tracking.silent_links(&self.backend) {
            // This process may have been paused itself, with the answer waiting in the socket.
            self.read_all(network, link);
            if self.tracking.silent_links(&self.backend).contains(&link) {
                self.close_link(network, link, Fault::Timeout);
            }
        }
        for link in self.tracking.tick(&mut self.clients, &mut self.backend) {
            self.close_link(network, link, Fault::Unneeded);
        }
    }
}
