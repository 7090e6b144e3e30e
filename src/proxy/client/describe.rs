//! A client as `CLIENT LIST` shows it.

use std::net::SocketAddr;

use super::Clients;
use super::connection::Phase;
use crate::command::Table;
use crate::proxy::handle::ClientHandle;
use crate::proxy::rules::ClientFacts;

/// Where a client came from.
pub enum Origin {
    Tcp { peer: SocketAddr, local: SocketAddr, fd: i32 },
    Unix { path: Box<str>, fd: i32 },
}

impl Origin {
    /// As in Redis, both ends of a unix socket go by the listener's path.
    pub fn address(&self) -> String {
        match self {
            Origin::Tcp { peer, .. } => peer.to_string(),
            Origin::Unix { path, .. } => format!("{path}:0"),
        }
    }

    /// The address of this proxy that the client connected to.
    pub fn local(&self) -> Option<SocketAddr> {
        if let Origin::Tcp { local, .. } = self { Some(*local) } else { None }
    }
}

impl<J> Clients<J> {
    pub fn origin(&self, client: ClientHandle) -> &Origin {
        &self.clients[client].origin
    }

    /// The clients that `CLIENT LIST` shows: all but those whose connection is already shut down.
    pub fn listed(&self) -> Vec<ClientHandle> {
        self.clients.select(|client| matches!(client.phase, Phase::Open | Phase::Closing))
    }

    pub fn facts(&self, handle: ClientHandle, subscriptions: [usize; 3]) -> ClientFacts<'_> {
        let client = &self.clients[handle];
        let (session, origin) = (&client.session, &*client.origin);
        let (Origin::Tcp { fd, .. } | Origin::Unix { fd, .. }) = *origin;
        ClientFacts {
            id: client.id,
            address: origin.address(),
            local_address: origin.local().map_or_else(|| origin.address(), |local| local.to_string()),
            fd,
            name: &session.name,
            age: (self.now - client.connected).as_secs(),
            idle: (self.now - client.active).as_secs(),
            blocked: self.blocked(handle).is_some(),
            is_monitor: session.monitor.is_some(),
            is_unix: origin.local().is_none(),
            multi_bytes: session.transaction.as_ref().map_or(0, |transaction| transaction.memory()),
            db: session.mode.db,
            subscriptions,
            multi: session.transaction.as_ref().map(|transaction| transaction.queued.len()),
            tracking: session.tracking.as_deref(),
            input: client.input.len() + client.queued_bytes,
            output: client.reply_bytes(),
            command: Table::get().name(session.last_command),
            user: session.user(),
            protocol: session.mode.protocol,
            library: &session.library,
            library_version: &session.library_version,
        }
    }
}
