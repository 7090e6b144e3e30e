//! A request's life. It is *attempted* until its command sends or answers it. If the command keeps a job, it
//! is then *resumed* with each reply from a node until it has the client's reply.

use std::mem;
use std::time::Duration;

use super::Worker;
use crate::command::{Action, Command};
use crate::proxy::buffer::Frame;
use crate::proxy::commands::{self, Call, Next, Oversized};
use crate::proxy::handle::{ClientHandle, RequestHandle, Ticket};
use crate::proxy::rules::{Attempt, Dispatch, Reply, Stop, Wait, reply};
use crate::proxy::time::Timestamp;
use crate::resp::{Args, is_error};

impl Worker {
    /// Runs the command of a request that no earlier one holds back. False if it has to wait. A plain forward
    /// stays inlined here; all else goes through [`Worker::attempt_special`].
    #[inline(always)]
    pub(super) fn attempt(&mut self, client: ClientHandle, request: RequestHandle, args: Args) -> bool {
        let found = self.routing.command(args);
        let Some(command) = found.as_deref() else {
            let error = commands::unknown(&mut self.context(client, request), args);
            return self.conclude_attempt(client, request, Err(error.into()));
        };
        let is_plain = !self.clients.request(request).is_new()
            || (self.clients.admit(client, request, command) && command.accepts(args.len()));
        if !is_plain || command.action != Action::Forward {
            return self.attempt_special(client, request, command, args, is_plain);
        }
        match commands::forward(&mut self.context(client, request), Call { command, args }) {
            Ok(()) => {
                self.clients.mark_sent(client, request);
                true
            }
            Err(stop) => self.conclude_attempt(client, request, Err(stop)),
        }
    }

    /// For any command but a plain forward, and for any request that its session must check first.
    #[inline(never)]
    fn attempt_special(
        &mut self,
        client: ClientHandle,
        request: RequestHandle,
        command: &Command,
        args: Args,
        is_admitted: bool,
    ) -> bool {
        let (mut cx, call) = (self.context(client, request), Call { command, args });
        let outcome = match commands::oversized(&cx, call) {
            None if is_admitted => commands::serve(&mut cx, call),
            None => commands::admit(&mut cx, call),
            Some(Oversized::Bulk) => Err(reply::INVALID_BULK.into()),
            Some(Oversized::Request) => {
                self.disconnect_at(client, request);
                return true;
            }
        };
        self.conclude_attempt(client, request, outcome)
    }

    /// Attempts a request that had to wait, or that has to be sent again.
    #[inline(never)]
    pub(super) fn attempt_again(&mut self, client: ClientHandle, request: RequestHandle) -> bool {
        if self.pause_redirected(client, request) {
            return false;
        }
        let (bytes, mut scanner) = (self.clients.request(request).bytes().clone(), self.spares.scanner());
        self.routing
            .ignore_locks(self.programs.is_admitted(request, self.clients.request(request).arrived()));
        let is_sent = self.attempt(client, request, scanner.split(&bytes.frame()));
        self.routing.ignore_locks(false);
        self.spares.keep_scanner(scanner);
        is_sent
    }

    /// Acts on the outcome of an attempt. False if the request has to wait.
    #[inline(never)]
    fn conclude_attempt(&mut self, client: ClientHandle, request: RequestHandle, outcome: Attempt) -> bool {
        let reply = match outcome {
            Ok(Dispatch::Sent) => None,
            Ok(Dispatch::Reply(reply)) | Err(Stop::Error(reply)) => Some(reply),
            Err(Stop::Wait(Wait::Lock { since, .. })) if self.is_overtaken(client, request, since) => {
                return self.conclude_attempt(client, request, Err(Stop::CrossShard));
            }
            Err(Stop::CrossShard) => {
                let outcome = commands::programs::start(&mut self.context(client, request));
                return self.conclude_attempt(client, request, outcome);
            }
            Err(Stop::Wait(wait)) => match self.hold(client, request, wait) {
                Ok(()) => return false,
                Err(error) => Some(error),
            },
        };
        if reply.as_ref().is_some_and(|reply| is_error(reply) && self.close_if_fatal(client, request, reply))
        {
            return true;
        }
        self.clients.mark_sent(client, request);
        let mut cx = self.context(client, request);
        let next = match reply {
            Some(reply) => commands::give_up(&mut cx, reply),
            None => commands::conclude(&mut cx),
        };
        self.proceed(client, request, next, Frame::new(&[]));
        true
    }

    /// Whether a lock that was taken well after the request arrived is holding it back. It then runs as a
    /// program, which queues for the lock itself and so cannot starve.
    fn is_overtaken(&mut self, client: ClientHandle, request: RequestHandle, locked: Timestamp) -> bool {
        const GRACE: Duration = Duration::from_millis(2);
        locked > self.clients.ready_since(client, request) + GRACE
            && commands::programs::may_start(&mut self.context(client, request))
    }

    /// Has the request wait, or returns its error once it has waited for `hold` or its master is busy.
    fn hold(&mut self, client: ClientHandle, request: RequestHandle, wait: Wait) -> Result<(), Reply> {
        if let Wait::Shard(shard) | Wait::Outage(shard) | Wait::Link(shard) = wait {
            let since = self.clients.ready_since(client, request);
            if let Some(error) = self.backend.busy_error(shard, since) {
                self.clients.count_for_shard(shard, request);
                return Err(error);
            } else if wait == Wait::Shard(shard) && !self.routing.may_wait(shard, since) {
                let error = self.routing.unavailable(shard, self.backend.connect_error(shard));
                self.clients.count_for_shard(shard, request);
                return Err(self.routing.refusal(error));
            }
            self.clients.wait_for_shard(client);
        } else if let Wait::Lock { since, by_script } = wait {
            let ready = self.clients.ready_since(client, request);
            self.routing.may_wait_for_lock(since, by_script, ready)?;
            self.hub.metrics.cross_shard.held_requests.inc_by((ready == self.now).into());
            self.clients.wait_for_shard(client);
        }
        self.clients.mark_unsent(client, request);
        Ok(())
    }

    /// Hands a node's reply to the ticket's request. `write` may be called to write it straight to the
    /// client's socket.
    #[inline(always)]
    pub(super) fn answer(
        &mut self,
        ticket: Ticket,
        reply: Frame,
        write: impl FnOnce(ClientHandle, &[u8]) -> usize,
    ) {
        let Some(client) = self.clients.return_ticket(ticket) else {
            return self.programs.take_reply(ticket, &reply);
        };
        let request = self.clients.request(ticket.request);
        if request.job.is_some() || request.is_observed {
            self.resume(client, ticket, reply);
        } else if self.clients.finish(client, ticket.request, reply, |bytes| write(client, bytes)) {
            self.end_running_alone(client, &reply);
        }
    }

    /// Cleans up after a request that ran alone, and returns its pooled links.
    #[inline(never)]
    fn end_running_alone(&mut self, client: ClientHandle, reply: &[u8]) {
        self.clients.show_deferred_exec(client, reply);
        // A `BUSY` that the client's own script caused must not fail the requests behind that script, so
        // their wait starts anew.
        if self.backend.end_trial(client, !is_error(reply)) && !reply::tells_of_outage(reply) {
            self.clients.restart_waits(client);
        }
        self.backend.release(client);
    }

    pub(super) fn answer_with(&mut self, ticket: Ticket, reply: &[u8]) {
        self.answer(ticket, Frame::new(reply), |_, _| 0);
    }

    #[inline(never)]
    fn resume(&mut self, client: ClientHandle, ticket: Ticket, reply: Frame) {
        let next = commands::resume(&mut self.context(client, ticket.request), ticket.part, &reply);
        if let Next::Pending = next {
            self.clients.count_part(client, ticket.request);
            self.clients.hold_part(client, ticket.request, reply.len());
        }
        self.proceed(client, ticket.request, next, reply);
    }

    /// `last` is the node's reply that led to `next`.
    fn proceed(&mut self, client: ClientHandle, request: RequestHandle, mut next: Next, last: Frame) {
        let reply = match &next {
            Next::Pending => return,
            Next::Again => return self.clients.send_again(request),
            Next::Relay => last,
            // Merging the parts' errors can give "outcome unknown", which may close the connection.
            Next::Reply(error) if is_error(error) && self.close_if_fatal(client, request, error) => return,
            Next::Reply(reply) => Frame::new(reply),
        };
        if mem::take(&mut self.clients.request_mut(request).is_observed) {
            let serial = self.clients.request(request).serial;
            self.tracking.take_reply(&mut self.clients, &mut self.backend, client, serial, &reply);
        }
        self.clients.release_parts(client, request);
        if self.clients.finish(client, request, reply, |_| 0) {
            self.end_running_alone(client, &reply);
        }
        if let Next::Reply(Reply::Owned(buffer)) = &mut next {
            self.spares.keep_buffer(mem::take(buffer));
        }
    }

    /// Takes back a ticket whose part was not applied, to be sent again.
    pub(super) fn retry(&mut self, ticket: Ticket) {
        if self.clients.return_ticket(ticket).is_some() {
            commands::take_back(&mut self.clients.request_mut(ticket.request).job, ticket.part);
            self.clients.send_again(ticket.request);
        } else {
            self.programs.take_back(ticket);
        }
    }
}
