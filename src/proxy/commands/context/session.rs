//! The request's client: its session, and its place among subscribers, monitors and trackers.

use super::Context;
use crate::hub::Sender;
use crate::proxy::client::{Origin, Session};
use crate::proxy::commands::job::Job;
use crate::proxy::pubsub::Subscriber;
use crate::proxy::rules::{Accounts, ClientFacts, Mode, Wait};
use crate::proxy::tracking::TrackingClient;
use crate::resp::Protocol;

impl Context<'_> {
    #[inline(always)]
    pub fn session(&self) -> &Session {
        self.clients.session(self.client)
    }

    pub fn session_mut(&mut self) -> &mut Session {
        self.clients.session_mut(self.client)
    }

    #[inline(always)]
    pub fn mode(&self) -> Mode {
        self.session().mode
    }

    #[inline(always)]
    pub fn db(&self) -> u32 {
        self.mode().db
    }

    pub fn protocol(&self) -> Protocol {
        self.mode().protocol
    }

    pub fn client_id(&self) -> u64 {
        self.clients.id(self.client)
    }

    pub fn origin(&self) -> &Origin {
        self.clients.origin(self.client)
    }

    pub fn facts(&self) -> ClientFacts<'_> {
        self.clients.facts(self.client, self.pubsub.counts(self.client))
    }

    pub fn sender(&self) -> Sender {
        self.clients.sender(self.client)
    }

    pub fn start_monitor(&mut self) {
        self.clients.start_monitor(self.client);
    }

    pub fn accounts(&self) -> &Accounts {
        self.clients.accounts()
    }

    pub fn subscriber(&mut self) -> Subscriber<'_> {
        self.pubsub.subscriber(self.backend, self.client)
    }

    #[inline]
    pub fn tracking(&mut self) -> TrackingClient<'_, Job> {
        let Context { tracking, clients, backend, client, request, .. } = self;
        TrackingClient { tracking, clients, backend, client: *client, request: *request }
    }

    /// Counts a new request toward its user's rate, and has it wait if that is exceeded.
    pub fn throttle(&mut self) -> Result<(), Wait> {
        self.clients.throttle(self.client, self.request).inspect_err(|_| self.admit_later())
    }

    /// Starts the session anew, and returns the old one.
    pub fn reset_session(&mut self) -> Session {
        self.unwatch();
        self.subscriber().leave_all();
        self.tracking.forget(self.clients, self.client);
        let fresh = self.clients.new_session();
        std::mem::replace(self.session_mut(), fresh)
    }
}
