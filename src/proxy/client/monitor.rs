//! The clients that have sent `MONITOR`, and a client as monitors see it.

use std::io::Write;

use super::Clients;
use super::connection::Phase;
use super::describe::Origin;
use crate::command::Table;
use crate::hub::{Filter, Sender, SlowRequest};
use crate::proxy::buffer::Frame;
use crate::proxy::handle::ClientHandle;
use crate::proxy::rules::reply;
use crate::proxy::shared::Message;

/// What the workers may have queued for a monitor since its own worker's last pass.
const MAX_QUEUED_BYTES: usize = 64 << 20;

impl<J> Clients<J> {
    pub fn start_monitor(&mut self, client: ClientHandle) {
        let (shared, worker) = (self.shared.clone(), self.worker);
        let wake = move || shared.mailbox(worker).send(Message::Monitor(client));
        let monitor = self.hub.monitors.open(Filter::default(), MAX_QUEUED_BYTES, wake);
        self.clients[client].session.monitor = Some(Box::new(monitor));
    }

    /// Writes the requests that are queued for the client, if it is still a monitor.
    pub fn feed_monitor(&mut self, handle: ClientHandle) {
        let Some(client) = self.clients.get(handle).filter(|client| client.phase == Phase::Open) else {
            return;
        };
        let Some(monitor) = &client.session.monitor else { return };
        // After a login or a reload its user may no longer have the right to monitor.
        let (account, command) = (client.session.account.as_ref(), Table::get().named(b"monitor"));
        if !account.zip(command).is_some_and(|(account, command)| account.may_run(command)) {
            return self.cut_off(handle);
        }
        let Some(entries) = monitor.take(usize::MAX) else {
            let cause = format!("max_output: the monitor {} fell behind", client.origin.address());
            return self.cut_off_for(handle, cause);
        };
        let mut line = Vec::new();
        for entry in entries {
            let (seconds, micros) = (entry.time.as_secs(), entry.time.subsec_micros());
            let source = if entry.is_script_call { "lua" } else { &entry.sender.address };
            line.clear();
            // Writing to a vector cannot fail.
            let _ = write!(line, "+{seconds}.{micros:06} [{} {source}]", entry.db);
            entry.words(usize::MAX, |word| _ = write!(line, " \"{word}\""));
            line.extend_from_slice(b"\r\n");
            self.push(handle, Frame::new(&line));
        }
    }

    pub fn sender(&self, client: ClientHandle) -> Sender {
        let client = &self.clients[client];
        Sender {
            address: match &*client.origin {
                Origin::Tcp { peer, .. } => peer.to_string(),
                Origin::Unix { path, .. } => format!("unix:{path}"),
            },
            user: client.session.user().to_owned(),
            name: String::from_utf8_lossy(&SlowRequest::shorten(client.session.name.as_bytes())).into_owned(),
        }
    }

    /// Shows the monitors the transaction that waited for this reply to `EXEC`, without its commands if
    /// `WATCH` aborted it.
    pub fn show_deferred_exec(&mut self, client: ClientHandle, reply: &[u8]) {
        let Some(deferred_exec) = self.clients[client].session.deferred_exec.take() else { return };
        let has_run = reply.starts_with(b"*") && !reply::is_null_array(reply);
        let queued = deferred_exec.queued.into_iter().filter(|_| has_run);
        queued.chain(deferred_exec.exec).for_each(|delivery| self.hub.monitors.deliver(delivery));
    }
}
