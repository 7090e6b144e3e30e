//! All that a command can see and do: its own request, its own client's session, routing, and links
//! to send on. It reaches no other client, no other request and no link's queue.

mod links;
mod order;
mod programs;
mod sending;
mod session;

pub use links::SUSPICIOUS_FAILURES;

use super::job::Job;
use super::spares::Spares;
use crate::command::Command;
use crate::config::Config;
use crate::hub::{Hub, View};
use crate::proxy::backend::Backend;
use crate::proxy::client::{Clients, Request};
use crate::proxy::cross_shard::Programs;
use crate::proxy::handle::{ClientHandle, RequestHandle};
use crate::proxy::pubsub::PubSub;
use crate::proxy::routing::Routing;
use crate::proxy::shared::Shared;
use crate::proxy::time::Timestamp;
use crate::proxy::tracking::Tracking;
use crate::resp::Args;

/// A command with its arguments.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub command: &'a Command,
    pub args: Args<'a>,
}

/// What the worker lends to a [`Context`].
pub struct WorkerParts<'a> {
    pub worker: usize,
    pub hub: &'a Hub,
    pub shared: &'a Shared,
    pub clients: &'a mut Clients<Job>,
    pub routing: &'a mut Routing,
    pub backend: &'a mut Backend,
    pub pubsub: &'a mut PubSub,
    pub programs: &'a mut Programs,
    pub tracking: &'a mut Tracking,
    pub spares: &'a mut Spares,
}

pub struct Context<'a> {
    pub(super) now: Timestamp,
    /// A shutdown is about to cut off the clients that are left, so nothing may block.
    pub(super) is_shutdown_imminent: bool,
    pub(super) hub: &'a Hub,
    pub(super) shared: &'a Shared,
    pub(super) routing: &'a mut Routing,
    pub(super) spares: &'a mut Spares,

    worker: usize,
    client: ClientHandle,
    request: RequestHandle,
    clients: &'a mut Clients<Job>,
    backend: &'a mut Backend,
    pubsub: &'a mut PubSub,
    programs: &'a mut Programs,
    tracking: &'a mut Tracking,
}

impl<'a> Context<'a> {
    #[inline(always)]
    pub fn new(
        WorkerParts { worker, hub, shared, clients, routing, backend, pubsub, programs, tracking, spares }: WorkerParts<
            'a,
        >,
        client: ClientHandle,
        request: RequestHandle,
        now: Timestamp,
        is_shutdown_imminent: bool,
    ) -> Self {
        Context {
            now,
            is_shutdown_imminent,
            hub,
            shared,
            routing,
            spares,
            worker,
            client,
            request,
            clients,
            backend,
            pubsub,
            programs,
            tracking,
        }
    }

    #[inline(always)]
    pub fn config(&self) -> &Config {
        self.routing.config()
    }

    pub fn view(&self) -> &View {
        self.routing.view()
    }

    #[inline(always)]
    pub fn request(&self) -> &Request<Job> {
        self.clients.request(self.request)
    }

    pub fn request_mut(&mut self) -> &mut Request<Job> {
        self.clients.request_mut(self.request)
    }

    #[inline]
    pub fn job(&mut self) -> &mut Option<Job> {
        &mut self.request_mut().job
    }

    /// Calls `work` with the request's arguments, in a round that did not come with them.
    pub fn with_args<T>(&mut self, work: impl FnOnce(&mut Self, Args) -> T) -> T {
        let bytes = self.request().bytes().clone();
        self.with_args_of(&bytes.frame(), work)
    }

    /// Calls `work` with a queued command, unless the nodes have ceased to know it.
    pub fn with_call_of<T>(&mut self, frame: &[u8], work: impl FnOnce(&mut Self, Call) -> T) -> Option<T> {
        self.with_args_of(frame, |cx, args| {
            let command = cx.routing.command(args)?;
            Some(work(cx, Call { command: &command, args }))
        })
    }

    fn with_args_of<T>(&mut self, frame: &[u8], work: impl FnOnce(&mut Self, Args) -> T) -> T {
        let mut scanner = self.spares.scanner();
        let result = work(self, scanner.split(frame));
        self.spares.keep_scanner(scanner);
        result
    }
}
