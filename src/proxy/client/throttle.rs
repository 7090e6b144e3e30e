//! `max_requests_per_second`. A request beyond its user's rate waits in its client's queue, so it holds up no
//! link.

use std::cmp::Reverse;

use super::Clients;
use crate::proxy::handle::{ClientHandle, RequestHandle};
use crate::proxy::rules::Wait;

impl<J> Clients<J> {
    /// Counts a new request toward its user's rate, once, and has it wait until the rate allows it.
    pub fn throttle(&mut self, handle: ClientHandle, request: RequestHandle) -> Result<(), Wait> {
        let client = &mut self.clients[handle];
        let Some(permit) = &mut client.session.quota_permit else { return Ok(()) };
        match permit.not_before {
            Some(not_before) if self.now < not_before => return Err(Wait::Turn),
            Some(_) => (permit.not_before, client.unblocked) = (None, self.now),
            None => {
                if let Some(not_before) = permit.reserve_send_time(self.now) {
                    self.throttled.push(Reverse((not_before, handle.index())));
                    return Err(Wait::Turn);
                }
            }
        }
        // The wait is no latency of a node, and must not count toward a timeout.
        let request = &mut self.requests[request];
        request.arrived = request.arrived.max(client.unblocked);
        Ok(())
    }

    pub(super) fn wake_throttled(&mut self) {
        while let Some(&Reverse((not_before, client))) = self.throttled.peek()
            && not_before <= self.now
        {
            self.throttled.pop();
            self.wake(ClientHandle::new(client));
        }
    }

    /// For a client whose user's rate has changed: its waiting request is counted anew, at the new rate.
    pub(super) fn end_throttling(&mut self, client: ClientHandle) {
        let permit = self.clients[client].session.quota_permit.as_mut();
        if permit.and_then(|permit| permit.not_before.take()).is_some() {
            self.make_due(client).unblocked = self.now;
        }
    }
}
