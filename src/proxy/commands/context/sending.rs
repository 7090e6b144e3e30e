//! Sending. Each part of a request gets its ticket here, and is counted with that.

use super::Context;
use crate::hub::Sha;
use crate::proxy::backend::{DummyWrite, Preface};
use crate::proxy::buffer::Output;
use crate::proxy::handle::{LinkHandle, Ticket};
use crate::proxy::shared::Message;
use crate::resp::write;

impl Context<'_> {
    #[inline(always)]
    fn issue_ticket(&mut self, link: LinkHandle, part: u16) -> Ticket {
        let ticket = self.clients.issue_ticket(self.client, self.request, part);
        let (shard, is_master) = self.backend.destination(link);
        self.clients.note_destination(self.client, ticket, shard, is_master);
        ticket
    }

    /// Sends the one request that the caller appends to the output, as a part of this one.
    #[inline(always)]
    pub fn send(&mut self, link: LinkHandle, part: u16) -> &mut Output {
        let ticket = self.issue_ticket(link, part);
        self.backend.send(link, ticket)
    }

    /// As [`Context::send`], on a pooled link, for a blocking command.
    pub fn send_blocking(&mut self, link: LinkHandle, part: u16) -> &mut Output {
        let ticket = self.issue_ticket(link, part);
        self.backend.send_blocking(link, ticket)
    }

    /// Sends the request as the client wrote it.
    #[inline(always)]
    pub fn send_request(&mut self, link: LinkHandle) {
        self.send_request_as(link, 0);
    }

    #[inline(always)]
    pub fn send_request_as(&mut self, link: LinkHandle, part: u16) {
        let ticket = self.issue_ticket(link, part);
        self.backend.send(link, ticket).push(self.clients.request(self.request).bytes().frame());
    }

    pub fn send_command(&mut self, link: LinkHandle, part: u16, args: &[impl AsRef<[u8]>]) {
        write::command(self.send(link, part).tail(), args);
    }

    /// Sends the one request that the caller appends to the output, ahead of a part of this one.
    pub fn preface(&mut self, link: LinkHandle, preface: Preface) -> &mut Output {
        self.backend.preface(link, preface)
    }

    pub fn preface_command(&mut self, link: LinkHandle, preface: Preface, args: &[impl AsRef<[u8]>]) {
        write::command(self.preface(link, preface).tail(), args);
    }

    /// Asks something ahead of a part of this request. The reply goes to [`crate::proxy::commands::note_answer`] with `tag`.
    pub fn ask_ahead(&mut self, link: LinkHandle, tag: u16, args: &[&[u8]]) {
        self.preface_command(link, Preface::Question(self.request, tag), args);
    }

    /// Makes the `WAIT` or `WAITAOF` that is sent next on a pooled link cover all that its node has answered.
    pub fn send_dummy_write(&mut self, link: LinkHandle, dummy_write: DummyWrite) {
        self.backend.send_dummy_write(link, dummy_write);
    }

    /// Loads a script ahead of this request, if the node may lack it.
    pub fn preload(&mut self, link: LinkHandle, sha: Sha) {
        self.backend.preload(link, sha);
    }

    pub fn link_shard(&self, link: LinkHandle) -> usize {
        self.backend.destination(link).0
    }

    /// The database that the link is in.
    pub fn link_db(&self, link: LinkHandle) -> u32 {
        self.backend.mode(link).db
    }

    /// The ticket for a request that no one link answers.
    pub fn ticket(&mut self) -> Ticket {
        self.clients.issue_ticket(self.client, self.request, 0)
    }

    /// Sends a part of this request to a worker. `message` gets the ticket and this worker's number.
    pub fn send_to_worker(
        &mut self,
        worker: usize,
        part: u16,
        message: impl FnOnce(Ticket, usize) -> Message,
    ) {
        let ticket = self.clients.issue_ticket(self.client, self.request, part);
        self.shared.mailbox(worker).send(message(ticket, self.worker));
    }
}
