//! `idle_timeout` and `login_timeout`.

use super::Clients;
use super::connection::{Client, Phase};
use crate::proxy::network::{Network, Peer, Socket};

impl<J> Clients<J> {
    pub(super) fn enforce_idle_timeout(&mut self) {
        let Some(limit) = self.settings.config.clients.idle_timeout else { return };
        let is_idle = |client: &Client| {
            // A reply that has only just come is still to be written.
            let is_busy = client.first.is_some() || client.is_due || client.session.subscribed;
            !is_busy && client.session.monitor.is_none() && self.now - client.active >= limit
        };
        self.clients.select(is_idle).into_iter().for_each(|client| self.cut_off(client));
    }

    /// Otherwise anyone who can connect could fill `max_clients` with silent connections.
    pub(super) fn enforce_login_timeout(&mut self, network: &mut impl Network) {
        let may_be_unauthenticated = |client: &Client| {
            client.phase != Phase::Dead
                && (client.unauthenticated_since.is_some() || client.session.account.is_none())
        };
        for handle in self.clients.select(may_be_unauthenticated) {
            let client = &mut self.clients[handle];
            let is_handshaking =
                network.socket(Peer::Client(handle)).is_some_and(|socket| socket.is_handshaking());
            if client.session.account.is_some() && !is_handshaking {
                client.unauthenticated_since = None;
                continue;
            }
            let since = *client.unauthenticated_since.get_or_insert(self.now);
            if self.settings.config.clients.login_timeout.is_some_and(|limit| self.now - since >= limit) {
                let step = if is_handshaking { "finish its TLS handshake" } else { "log in" };
                let cause =
                    format!("login_timeout: the client {} did not {step} in time", client.origin.address());
                self.cut_off_for(handle, cause);
            }
        }
    }
}
