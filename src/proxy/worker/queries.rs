//! This worker's part of `CLIENT LIST`, `KILL` and `UNBLOCK`, for the clients that it has.

use super::Worker;
use crate::proxy::commands;
use crate::proxy::handle::ClientHandle;
use crate::proxy::rules::{ClientAction, ClientQuery, reply};

impl Worker {
    /// Returns this worker's lines of the list, or the number of its clients that were killed or unblocked.
    pub(super) fn answer_query(&mut self, query: &ClientQuery) -> Vec<u8> {
        let facts = |client| self.clients.facts(client, self.pubsub.counts(client));
        let mut clients = self.clients.listed();
        clients.retain(|&client| query.selects(&facts(client)));
        match query.action {
            ClientAction::List => {
                let lines: String = clients.iter().map(|&client| facts(client).to_string()).collect();
                return reply::bulk(lines).into();
            }
            ClientAction::Unblock { error } => clients.retain(|&client| self.unblock(client, error)),
            ClientAction::Kill => {
                clients.iter().for_each(|&client| match self.clients.id(client) == query.asker {
                    true => self.clients.close_after_first(client),
                    false => self.clients.cut_off(client),
                })
            }
        }
        reply::integer(clients.len()).into()
    }

    /// Ends the client's blocking command, unless the node answers it first. False if it has none.
    fn unblock(&mut self, client: ClientHandle, with_error: bool) -> bool {
        let Some(request) = self.clients.blocked(client) else { return false };
        let reply = match with_error {
            true => reply::error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            false => reply::null_array(self.clients.session(client).mode.protocol),
        };
        if self.programs.interrupt(request, reply.clone()) {
            return true;
        }
        let is_interrupted = commands::interrupt(&mut self.clients.request_mut(request).job, reply);
        if is_interrupted {
            self.backend.interrupt(client);
            self.clients.wake(client);
        }
        is_interrupted
    }
}
