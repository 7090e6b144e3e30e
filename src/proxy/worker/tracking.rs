//! Passes on what client-side caching means for the other parts: links to read and to close.

use super::Worker;
use crate::proxy::backend::Fault;
use crate::proxy::network::Network;

impl Worker {
    pub(super) fn tick_tracking(&mut self, network: &mut impl Network) {
        for link in self.tracking.silent_links(&self.backend) {
            // It may be this process that stood still.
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
