//! Puts requests on a link.

use super::Backend;
use super::link::{Expect, LinkKind};
use crate::hub::Sha;
use crate::proxy::buffer::Output;
use crate::proxy::handle::{LinkHandle, RequestHandle, Ticket};
use crate::proxy::rules::Mode;
use crate::proxy::time::Timestamp;
use crate::resp::write;

/// A command that keyway sends ahead of a client's request on the same link, by what becomes of its reply.
#[derive(Clone, Copy)]
pub enum Preface {
    /// It must succeed, and the link takes no other client's request until it has.
    Setup,
    Multi,
    /// A command that `MULTI` queues. Its error is given as the cause if `EXEC` aborts.
    Queued,
    /// It comes back as [`super::Event::Answer`], with this tag.
    Question(RequestHandle, u16),
}

impl Backend {
    /// The link's shard, and whether it is one that takes writes.
    #[inline(always)]
    pub fn destination(&self, link: LinkHandle) -> (usize, bool) {
        (self.links[link].shard, self.links[link].takes_writes)
    }

    /// `None` once it is closed.
    pub fn kind(&self, link: LinkHandle) -> Option<LinkKind> {
        Some(self.links.get(link)?.kind)
    }

    pub fn mode(&self, link: LinkHandle) -> Mode {
        self.links[link].mode
    }

    /// Awaits the reply to the one request that the caller appends to the output.
    #[inline(always)]
    pub fn send(&mut self, link: LinkHandle, ticket: Ticket) -> &mut Output {
        let link = self.link_due(link);
        link.expect(Expect::Reply(ticket));
        &mut link.output
    }

    /// As [`Backend::send`], on a pooled link, for a blocking command.
    pub fn send_blocking(&mut self, link: LinkHandle, ticket: Ticket) -> &mut Output {
        self.links[link].blocks = true;
        self.send(link, ticket)
    }

    /// As [`Backend::send`], for a request whose reply is not a client's.
    pub fn preface(&mut self, link: LinkHandle, preface: Preface) -> &mut Output {
        let link = self.link_due(link);
        link.expect(match preface {
            Preface::Setup => Expect::Setup,
            Preface::Multi => Expect::Multi,
            Preface::Queued => Expect::Queued,
            Preface::Question(request, tag) => Expect::Answer(request, tag),
        });
        &mut link.output
    }

    /// Sends a command on a link for subscriptions or tracking. Its answer comes as a [`super::Taken::Push`].
    pub fn notify(&mut self, link: LinkHandle, args: &[&[u8]]) {
        let progress = self.progress(link);
        let link = self.link_due(link);
        // Queueing a command must not hide that the node is silent.
        link.progress = progress;
        write::command(link.output.tail(), args);
    }

    /// When a link for subscriptions last moved bytes.
    pub fn progress(&self, link: LinkHandle) -> Timestamp {
        self.links[link].progress
    }

    /// Queues `SCRIPT LOAD` unless that was done on this link before, or the body is unknown.
    pub fn preload(&mut self, link: LinkHandle, sha: Sha) {
        /// Bounds the set when an application generates its scripts.
        const REMEMBERED: usize = 4096;
        let (loaded, flushes) = &mut self.links[link].scripts;
        if std::mem::replace(flushes, self.hub.scripts.flushes()) != *flushes || loaded.len() >= REMEMBERED {
            loaded.clear();
        }
        if !loaded.contains(&sha)
            && let Some(body) = self.hub.scripts.body(sha)
            // The node would close the link.
            && self.view.facts.limits.max_bulk.is_none_or(|limit| body.len() as u64 <= limit)
        {
            loaded.insert(sha);
            self.link_due(link).ask(Expect::Ignore, &[&b"SCRIPT"[..], b"LOAD", &body]);
        }
    }
}
