//! Checks each request against its client's session and hands it to the code for its command.
//!
//! A client's requests are dispatched strictly in order: one that has to wait holds up those behind
//! it. Dispatching is repeated until it succeeds, so nothing may change before a request can stop.

use std::sync::Arc;

use crate::command::{Action, Command, Family, Local};
use crate::proxy::rules::{Account, Reply, reply};
use crate::proxy::state::{Attempt, Call, ClientKey, Phase, Replies, RequestKey, Stage, Stop, Worker};
use crate::resp::{Args, Protocol, RequestScanner};

impl Worker {
    /// Dispatches a request that was just read, unless an earlier one is waiting.
    #[inline(always)]
    pub(super) fn start(&mut self, client: ClientKey, request: RequestKey, args: Args) {
        if self.clients[client].unsent.is_none() {
            self.attempt(client, request, args);
        }
    }

    /// Dispatches the client's waiting requests as far as that goes.
    pub(super) fn advance(&mut self, client: ClientKey) {
        let mut scanner = RequestScanner::default();
        while let Some(key) =
            self.clients[client].unsent.filter(|_| self.clients[client].phase != Phase::Dead)
        {
            let request = &self.requests[key];
            if let Stage::Sent | Stage::Done = request.stage {
                self.clients[client].unsent = request.next;
            } else if self.is_out_of_turn(client, key) {
                return;
            } else {
                let bytes = request.bytes.clone();
                if !self.attempt(client, key, scanner.split(&bytes.frame())) {
                    return;
                }
            }
        }
    }

    #[inline]
    fn is_out_of_turn(&self, client: ClientKey, request: RequestKey) -> bool {
        let client = &self.clients[client];
        (client.exclusive || client.flying >= client.window) && client.first != Some(request)
    }

    /// False if the request has to wait.
    #[inline(always)]
    fn attempt(&mut self, client: ClientKey, key: RequestKey, args: Args) -> bool {
        let outcome = self.dispatch(client, key, args);
        let request = &mut self.requests[key];
        self.clients[client].unsent = request.next;
        match outcome {
            Ok(()) if request.pending > 0 => request.stage = Stage::Sent,
            Ok(()) => self.conclude(key),
            Err(stop) => return self.stopped(client, key, stop),
        }
        true
    }

    fn stopped(&mut self, client: ClientKey, key: RequestKey, stop: Stop) -> bool {
        let reply = match stop {
            Stop::Reply(reply) => Some(reply),
            Stop::Turn => None,
            Stop::Shard(shard) => self.hold(client, key, shard),
        };
        match &reply {
            Some(reply) => self.give_up(key, reply),
            None => self.clients[client].unsent = Some(key),
        }
        reply.is_some()
    }

    #[inline(always)]
    fn dispatch(&mut self, client: ClientKey, request: RequestKey, args: Args) -> Attempt {
        if self.is_out_of_turn(client, request) {
            return Err(Stop::Turn);
        }
        let learned;
        let command = match self.table.find(args) {
            Some(command) if !command.has_subcommands() => command,
            known => {
                learned = self.view.facts.commands.find(args).map(Arc::clone);
                match learned.as_deref().or(known) {
                    Some(command) => command,
                    None => return Err(self.unknown(client, request, args).into()),
                }
            }
        };
        let call = Call { client, request, command, args };
        if self.requests[request].stage == Stage::New {
            self.admit(call)?;
        }
        match command.action {
            Action::Forward => self.forward(call),
            _ => self.serve_special(call),
        }
    }

    #[inline(never)]
    fn serve_special(&mut self, call: Call) -> Attempt {
        match call.command.action {
            Action::Forward => self.forward(call),
            Action::Split(split) => self.split(call, split),
            Action::Block(timeout) => self.block(call, timeout),
            Action::Script(source) => self.script(call, source),
            Action::AnyShard(merge) | Action::AllShards(merge) => self.broadcast(call, merge),
            Action::Scan => self.scan(call),
            Action::Wait => self.wait(call),
            Action::Publish(kind) => self.publish(call, kind),
            Action::Subscribe(kind) => self.subscription(call, kind, true),
            Action::Unsubscribe(kind) => self.subscription(call, kind, false),
            Action::Multi => Err(self.multi(call.client).into()),
            Action::Discard => Err(self.discard(call.client).into()),
            Action::Exec => self.exec(call),
            Action::Watch => self.watch(call),
            Action::Clients => self.query_clients(call),
            Action::Local(local) => self.local(call, local),
            Action::Container => Err(reply::unknown_subcommand(call.args).into()),
            Action::Refused(reason) => Err(self.refusal(reply::not_served(call.command, reason)).into()),
        }
    }

    /// Makes the request run alone: after all before it are answered, and before any behind it is sent.
    pub fn take_turn(&mut self, call: Call) -> Attempt {
        let client = &mut self.clients[call.client];
        if client.first != Some(call.request) {
            return Err(Stop::Turn);
        }
        client.exclusive = true;
        Ok(())
    }

    /// The checks that a request passes once.
    #[inline(always)]
    fn admit(&mut self, call: Call) -> Result<(), Reply> {
        let Call { command, args, .. } = call;
        let request = &mut self.requests[call.request];
        (request.stage, request.family, request.effect) = (Stage::Unsent, command.family, command.effect);
        let session = &mut self.clients[call.client].session;
        session.last_command = command.family;
        let is_plain = session.account.as_ref().is_some_and(|account| !account.restricted)
            && session.transaction.is_none()
            && session.replies == Replies::On
            && !session.subscribed;
        if is_plain && command.accepts(args.len()) { Ok(()) } else { self.admit_carefully(call) }
    }

    #[cold]
    fn admit_carefully(&mut self, call: Call) -> Result<(), Reply> {
        self.silence(call.client, call.request);
        let checked = self.check(call);
        if let (Action::Exec, Err(error)) = (call.command.action, &checked) {
            return Err(self.abort(call.client, error));
        }
        let immediate = matches!(
            call.command.action,
            Action::Multi
                | Action::Exec
                | Action::Discard
                | Action::Watch
                | Action::Local(Local::Quit | Local::Reset)
        );
        if self.clients[call.client].session.transaction.is_none() || (immediate && checked.is_ok()) {
            return checked;
        }
        Err(match checked.and_then(|()| self.queue(call)) {
            Ok(()) => reply::QUEUED,
            Err(error) => self.spoil(call.client, error),
        })
    }

    /// In the order in which Redis checks.
    fn check(&self, Call { client, command, args, .. }: Call) -> Result<(), Reply> {
        let session = &self.clients[client].session;
        if !command.accepts(args.len()) {
            return Err(reply::wrong_arity(command));
        } else if command.action == Action::Container {
            return Err(reply::unknown_subcommand(args));
        }
        match &session.account {
            Some(account) => account.permit(command, args)?,
            None if Account::needless_for(command) => {}
            None => return Err(reply::error("NOAUTH Authentication required.")),
        }
        if session.subscribed && session.context.protocol == Protocol::Resp2 && !suits_subscribers(command) {
            return Err(reply::error(format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
                 allowed in this context",
                command.name
            )));
        }
        Ok(())
    }

    fn silence(&mut self, client: ClientKey, request: RequestKey) {
        let replies = &mut self.clients[client].session.replies;
        self.requests[request].silent = *replies != Replies::On;
        if *replies == Replies::SkipNext {
            *replies = Replies::On;
        }
    }

    #[cold]
    fn unknown(&mut self, client: ClientKey, request: RequestKey, args: Args) -> Reply {
        // A web page can make a browser send these, with commands in the body behind them.
        if args.is(0, "post") || args.is(0, "host:") {
            self.cut_off(client);
        }
        self.silence(client, request);
        self.clients[client].session.last_command = Family::UNKNOWN;
        self.spoil(client, reply::unknown_command(args))
    }
}

fn suits_subscribers(command: &Command) -> bool {
    matches!(
        command.action,
        Action::Subscribe(_)
            | Action::Unsubscribe(_)
            | Action::Local(Local::Ping | Local::Quit | Local::Reset)
    )
}
