//! All that a command can see and do: its own request, its own client's session, routing, and links
//! to send on. It reaches no other client, no other request and no link's queue.

use std::rc::Rc;

use super::job::Job;
use super::spares::Spares;
use crate::command::{Command, Effect, Key, Keys};
use crate::config::{Config, ReadFrom};
use crate::hub::{Hub, Sender, Sha, View};
use crate::proxy::backend::{Backend, Barrier, LARGE_REQUEST, LinkKind, MASTER, Preface};
use crate::proxy::buffer::Output;
use crate::proxy::client::{Clients, Origin, Request, Session};
use crate::proxy::cross_shard::{Blocked, Name, Order, Programs, Subject};
use crate::proxy::handle::{ClientHandle, LinkHandle, RequestHandle, Ticket};
use crate::proxy::pubsub::{PubSub, Subscriber};
use crate::proxy::routing::Routing;
use crate::proxy::rules::{Accounts, Attempt, ClientFacts, Mode, Process, Verdict, Wait};
use crate::proxy::shared::{Message, Shared};
use crate::proxy::time::Timestamp;
use crate::proxy::tracking::{Caller, Tracking};
use crate::resp::{Args, Protocol, write};

/// A request under which this many links were lost may be what makes the node close them.
pub const SUSPICIOUS_FAILURES: u8 = 2;

/// A command with its arguments.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub command: &'a Command,
    pub args: Args<'a>,
}

/// What the worker lends to a [`Context`].
pub struct Parts<'a> {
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
    pub(super) is_last_call: bool,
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

/// The request and its client.
impl<'a> Context<'a> {
    #[inline(always)]
    pub fn new(
        Parts { worker, hub, shared, clients, routing, backend, pubsub, programs, tracking, spares }: Parts<
            'a,
        >,
        client: ClientHandle,
        request: RequestHandle,
        now: Timestamp,
        is_last_call: bool,
    ) -> Self {
        Context {
            now,
            is_last_call,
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
    pub(super) fn config(&self) -> &Config {
        self.routing.config()
    }

    pub(super) fn view(&self) -> &View {
        self.routing.view()
    }

    #[inline(always)]
    pub(super) fn request(&self) -> &Request<Job> {
        self.clients.request(self.request)
    }

    pub(super) fn request_mut(&mut self) -> &mut Request<Job> {
        self.clients.request_mut(self.request)
    }

    #[inline]
    pub(super) fn job(&mut self) -> &mut Option<Job> {
        &mut self.request_mut().job
    }

    /// Calls `work` with the request's arguments, in a round that did not come with them.
    pub(super) fn with_args<T>(&mut self, work: impl FnOnce(&mut Self, Args) -> T) -> T {
        let bytes = self.request().bytes().clone();
        self.with_args_of(&bytes.frame(), work)
    }

    /// Calls `work` with a queued command, unless the nodes have ceased to know it.
    pub(super) fn with_call_of<T>(
        &mut self,
        frame: &[u8],
        work: impl FnOnce(&mut Self, Call) -> T,
    ) -> Option<T> {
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

    #[inline(always)]
    pub(super) fn session(&self) -> &Session {
        self.clients.session(self.client)
    }

    pub(super) fn session_mut(&mut self) -> &mut Session {
        self.clients.session_mut(self.client)
    }

    #[inline(always)]
    pub(super) fn mode(&self) -> Mode {
        self.session().mode
    }

    #[inline(always)]
    pub(super) fn db(&self) -> u32 {
        self.mode().db
    }

    pub(super) fn protocol(&self) -> Protocol {
        self.mode().protocol
    }

    pub(super) fn client_id(&self) -> u64 {
        self.clients.id(self.client)
    }

    pub(super) fn origin(&self) -> &Origin {
        self.clients.origin(self.client)
    }

    pub(super) fn facts(&self) -> ClientFacts<'_> {
        self.clients.facts(self.client, self.pubsub.counts(self.client))
    }

    pub(super) fn sender(&self) -> Sender {
        self.clients.sender(self.client)
    }

    pub(super) fn start_monitor(&mut self) {
        self.clients.start_monitor(self.client);
    }

    pub(super) fn accounts(&self) -> &Accounts {
        self.clients.accounts()
    }

    pub(super) fn subscriber(&mut self) -> Subscriber<'_> {
        self.pubsub.subscriber(self.backend, self.client)
    }

    #[inline]
    pub(super) fn tracking(&mut self) -> Caller<'_, Job> {
        let Context { tracking, clients, backend, client, request, .. } = self;
        Caller { tracking, clients, backend, client: *client, request: *request }
    }

    /// Counts a new request toward its user's rate, and has it wait for its turn.
    pub(super) fn throttle(&mut self) -> Result<(), Wait> {
        self.clients.throttle(self.client, self.request).inspect_err(|_| self.admit_later())
    }

    /// Starts the session anew, and returns the old one.
    pub(super) fn reset_session(&mut self) -> Session {
        self.unwatch();
        self.subscriber().leave_all();
        self.tracking.forget(self.clients, self.client);
        let fresh = self.clients.new_session();
        std::mem::replace(self.session_mut(), fresh)
    }

    /// Makes the request run alone: after all before it are answered, and before any behind it is sent.
    pub(super) fn take_turn(&mut self) -> Result<(), Wait> {
        self.clients.take_turn(self.client, self.request)
    }

    /// Has the request attempted again at the next tick. It must end its wait itself.
    pub(super) fn await_tick(&mut self) -> Wait {
        self.clients.wait_for_shard(self.client);
        Wait::Turn
    }

    /// Since when the request could have been sent.
    pub(super) fn ready_since(&self) -> Timestamp {
        self.clients.ready_since(self.client, self.request)
    }

    /// Whether all the client's earlier requests are answered.
    pub(super) fn is_first(&self) -> bool {
        self.clients.is_first(self.client, self.request)
    }

    /// Has a new request checked against the session again, when it is next attempted.
    pub(super) fn admit_later(&mut self) {
        self.clients.admit_later(self.request);
    }

    pub(super) fn has_writes_in_flight(&self) -> bool {
        self.clients.lanes(self.client).writes
    }

    /// Whether none of the client's later requests has been attempted.
    pub(super) fn is_last_sent(&self) -> bool {
        self.clients.is_last_sent(self.request)
    }

    /// For a request that has taken its turn.
    pub(super) fn close_after_reply(&mut self) {
        self.clients.close_after_first(self.client);
    }

    pub(super) fn cut_off(&mut self) {
        self.clients.cut_off(self.client);
    }
}

/// Finding a shard and a link.
impl Context<'_> {
    /// The one shard of all a request's keys.
    #[inline(always)]
    pub(super) fn place(&mut self, Call { command, args }: Call) -> Attempt<usize> {
        let db = self.db();
        match command.keys {
            Keys::At(position) => Ok(self.routing.locate(db, args.get(position))?),
            _ => match self.routing.place(command, args, db)? {
                Some(shard) => Ok(shard),
                None => Ok(self.backend.any_shard()),
            },
        }
    }

    /// The shard of keys that are together.
    pub(super) fn locate_all(&mut self, keys: &[Key]) -> Result<usize, Wait> {
        Ok(self.routing.locate_all(keys)?.unwrap_or_else(|| self.any_shard()))
    }

    pub(super) fn any_shard(&self) -> usize {
        self.backend.any_shard()
    }

    pub(super) fn is_reachable(&self, shard: usize) -> bool {
        self.backend.is_reachable(shard)
    }

    /// The master and the healthy replicas.
    pub(super) fn nodes(&self, shard: usize) -> usize {
        self.backend.nodes(shard)
    }

    /// A shared link for a request with keys, once the shard's gate lets it pass.
    #[inline(always)]
    pub(super) fn link_for(&mut self, shard: usize, effect: Effect) -> Attempt<LinkHandle> {
        if !self.routing.is_clear(shard) {
            self.routing.pass_gate(shard, effect)?;
            self.await_subscriptions(shard)?;
            // A read behind a request to a master stays behind it, and one under `WATCH` must be current.
            if effect == Effect::Read
                && self.config().backend.read_from == ReadFrom::Replica
                && !self.clients.lanes(self.client).masters
                && self.session().watch.is_none()
                && !self.needs_own_link()
                // A replica may answer with a value whose invalidation has been sent already.
                && !(self.session().tracking.is_some() && self.request().is_tracked)
                && let Some(link) =
                    self.backend.replica_link(shard, self.mode(), self.clients.id(self.client))
            {
                return Ok(link);
            }
        }
        self.master_link(shard, effect)
    }

    /// As [`Context::link_for`], for a read that continues `cursor`: to the replica that made it, or else the master.
    pub(super) fn link_for_cursor(&mut self, shard: usize, cursor: u64) -> Attempt<LinkHandle> {
        self.routing.pass_gate(shard, Effect::Read)?;
        if self.config().backend.read_from == ReadFrom::Replica
            && self.session().watch.is_none()
            && let Some(link) = self.backend.owning_replica(shard, self.mode(), cursor)?
        {
            // It cannot follow the requests before it to the master, so it waits for their replies.
            return if self.clients.lanes(self.client).masters { Err(Wait::Turn.into()) } else { Ok(link) };
        }
        self.master_link(shard, Effect::Read)
    }

    pub(super) fn process(&self, link: LinkHandle) -> Process {
        self.backend.process(link)
    }

    pub(super) fn master_process(&self, shard: usize) -> Process {
        self.backend.process_at(shard, MASTER)
    }

    /// Passes once the shard's master is known to take `MULTI` and `EXEC`.
    pub(super) fn permit_transaction(&mut self, shard: usize) -> Attempt<()> {
        self.backend.permit_transaction(shard, self.mode())
    }

    #[inline(always)]
    pub(super) fn master_link(&mut self, shard: usize, effect: Effect) -> Attempt<LinkHandle> {
        // A read still on its way to a replica must not see this write.
        if self.clients.lanes(self.client).replicas && effect != Effect::Read {
            return Err(Wait::Turn.into());
        }
        let request = self.request();
        if !self.backend.is_plain(request.bytes().frame().len()) || request.failures >= SUSPICIOUS_FAILURES {
            return self.isolated_link(shard, effect);
        }
        Ok(self.backend.master_link(shard, self.mode())?)
    }

    /// A link to the master on which the request can cost no other client a write.
    #[cold]
    fn isolated_link(&mut self, shard: usize, effect: Effect) -> Attempt<LinkHandle> {
        self.backend.await_script(shard)?;
        if self.needs_own_link() {
            self.own_link(shard)
        } else if effect != Effect::Read || !self.backend.limits_output() {
            Ok(self.backend.master_link(shard, self.mode())?)
        } else if self.clients.lanes(self.client).masters {
            Err(Wait::Turn.into())
        } else {
            Ok(self.backend.reads_link(shard, self.mode())?)
        }
    }

    fn needs_own_link(&self) -> bool {
        self.request().bytes().frame().len() >= LARGE_REQUEST
            || self.request().failures >= SUSPICIOUS_FAILURES
    }

    /// Makes the request run alone, on a link to the master that it has to itself if one can be had.
    pub(super) fn own_link(&mut self, shard: usize) -> Attempt<LinkHandle> {
        self.take_turn()?;
        Ok(self.backend.own_link(self.client, shard, self.mode())?)
    }

    pub(super) fn is_known_to_end(&self, script: &[u8]) -> bool {
        self.backend.is_known_to_end(script)
    }

    /// Notes that this request, on its own link, will show whether `script` ends.
    pub(super) fn begin_trial(&mut self, script: &[u8]) {
        self.backend.begin_trial(self.client, script);
    }

    /// A link to the master that opens even while a script keeps it busy.
    pub(super) fn rescue_link(&mut self, shard: usize) -> Result<LinkHandle, Wait> {
        self.backend.ready_link(shard, MASTER, LinkKind::Rescue).ok_or(Wait::Shard(shard))
    }

    /// The shared link to any one of the shard's [nodes](Context::nodes).
    pub(super) fn node_link(&mut self, shard: usize, node: usize) -> Result<LinkHandle, Wait> {
        self.backend.ready_link(shard, node, LinkKind::Shared(self.mode())).ok_or(Wait::Shard(shard))
    }

    /// A link to the master on which nothing waits behind clients' requests.
    pub(super) fn control_link(&mut self, shard: usize) -> Result<LinkHandle, Wait> {
        self.backend.ready_link(shard, MASTER, LinkKind::Control).ok_or(Wait::Shard(shard))
    }

    /// A link to the master that this request has to itself. It must have taken its turn.
    pub(super) fn checkout(&mut self, shard: usize) -> Attempt<LinkHandle> {
        self.await_subscriptions(shard)?;
        self.backend.checkout(self.client, shard, self.mode(), false)
    }

    /// As [`Context::checkout`], for the first `WATCH`.
    pub(super) fn checkout_for_watch(&mut self, shard: usize) -> Attempt<LinkHandle> {
        self.backend.checkout(self.client, shard, self.mode(), true)
    }

    /// Leaves the link that this request checked out with the session.
    pub(super) fn keep_watching(&mut self) {
        self.backend.keep_watching(self.client);
    }

    /// Whether the session watches keys and has lost the link that did it, so that `EXEC` must answer nil.
    pub(super) fn has_lost_watch(&self) -> bool {
        self.session().watch.is_some() && !self.backend.is_watching(self.client)
    }

    /// The link that watches the session's keys on that shard, if there is one.
    pub(super) fn watch_link(&mut self, shard: usize) -> Result<Option<LinkHandle>, Wait> {
        let mode = self.mode();
        self.backend.watch_link(self.client, shard).map(|link| self.backend.prepare(link, mode)).transpose()
    }

    pub(super) fn unwatch(&mut self) {
        if self.session_mut().watch.take().is_some() {
            self.backend.unwatch(self.client);
        }
    }
}

/// Staying behind other clients' subscriptions.
impl Context<'_> {
    /// Waits until the shard has confirmed the subscriptions that were received before this request.
    #[inline(never)]
    pub(super) fn await_subscriptions(&mut self, shard: usize) -> Result<(), Wait> {
        let (arrived, id) = (self.request().arrived(), self.view().topology.shards[shard].id);
        self.pubsub.barrier.pass_shard(self.client, arrived, self.now, id)
    }

    /// For a request that publishes: waits until all workers have received what was sent before it.
    pub(super) fn await_poll(&mut self) -> Result<(), Wait> {
        let arrived = self.request().arrived();
        self.pubsub.barrier.pass_poll(self.client, arrived)
    }

    /// Has even the next request of this pass wait for a subscription that was just sent.
    pub(super) fn divert_requests(&mut self) {
        self.routing.divert(self.pubsub.barrier.is_raised());
    }
}

/// Sending. Each part of a request gets its ticket here, and is counted with that.
impl Context<'_> {
    #[inline(always)]
    fn issue(&mut self, link: LinkHandle, part: u16) -> Ticket {
        let ticket = self.clients.issue(self.client, self.request, part);
        let (shard, is_master) = self.backend.destination(link);
        self.clients.note_destination(self.client, ticket, shard, is_master);
        ticket
    }

    /// Sends the one request that the caller appends to the output, as a part of this one.
    #[inline(always)]
    pub(super) fn send(&mut self, link: LinkHandle, part: u16) -> &mut Output {
        let ticket = self.issue(link, part);
        self.backend.send(link, ticket)
    }

    /// As [`Context::send`], on a link that was checked out, for what may take as long as it likes.
    pub(super) fn send_blocking(&mut self, link: LinkHandle, part: u16) -> &mut Output {
        let ticket = self.issue(link, part);
        self.backend.send_blocking(link, ticket)
    }

    /// Sends the request as the client wrote it.
    #[inline(always)]
    pub(super) fn send_request(&mut self, link: LinkHandle) {
        self.send_request_as(link, 0);
    }

    #[inline(always)]
    pub(super) fn send_request_as(&mut self, link: LinkHandle, part: u16) {
        let ticket = self.issue(link, part);
        self.backend.send(link, ticket).push(self.clients.request(self.request).bytes().frame());
    }

    pub(super) fn send_command(&mut self, link: LinkHandle, part: u16, args: &[impl AsRef<[u8]>]) {
        write::command(self.send(link, part).tail(), args);
    }

    /// Sends the one request that the caller appends to the output, ahead of a part of this one.
    pub(super) fn preface(&mut self, link: LinkHandle, preface: Preface) -> &mut Output {
        self.backend.preface(link, preface)
    }

    pub(super) fn preface_command(&mut self, link: LinkHandle, preface: Preface, args: &[impl AsRef<[u8]>]) {
        write::command(self.preface(link, preface).tail(), args);
    }

    /// Asks something ahead of a part of this request. The reply goes to [`super::note_answer`] with `tag`.
    pub(super) fn ask_ahead(&mut self, link: LinkHandle, tag: u16, args: &[&[u8]]) {
        self.preface_command(link, Preface::Question(self.request, tag), args);
    }

    /// Makes the `WAIT` or `WAITAOF` that is sent next on a pooled link cover all that its node has answered.
    pub(super) fn send_barrier(&mut self, link: LinkHandle, barrier: Barrier) {
        self.backend.send_barrier(link, barrier);
    }

    /// Loads a script ahead of this request, if the node may lack it.
    pub(super) fn preload(&mut self, link: LinkHandle, sha: Sha) {
        self.backend.preload(link, sha);
    }

    pub(super) fn link_shard(&self, link: LinkHandle) -> usize {
        self.backend.destination(link).0
    }

    /// The database that the link is in.
    pub(super) fn link_db(&self, link: LinkHandle) -> u32 {
        self.backend.mode(link).db
    }

    /// The ticket for a request that no one link answers.
    pub(super) fn ticket(&mut self) -> Ticket {
        self.clients.issue(self.client, self.request, 0)
    }

    /// The request must have taken its turn. It is resumed with the program's reply.
    pub(super) fn start_program(&mut self, order: Order) {
        let ticket = self.ticket();
        self.programs.start(ticket, order);
    }

    pub(super) fn block_in_keyway(&mut self, blocked: Blocked) {
        let ticket = self.ticket();
        self.programs.block(ticket, blocked);
    }

    pub(super) fn kill_in_fleet(&mut self, is_function: bool) {
        let ticket = self.ticket();
        self.programs.kill_in_fleet(ticket, is_function);
    }

    /// The verdict on a script, if there is one for this request, and whether to [study](Context::study) it.
    pub(super) fn verdict(&self, name: &Name) -> (Option<Rc<Verdict>>, bool) {
        self.programs.verdict(name, self.ready_since())
    }

    pub(super) fn study(&mut self, name: Name, shard: usize) {
        let (user, shard) = (self.session().user().to_owned(), self.view().topology.shards[shard].id);
        self.programs.study(Subject { name, user, shard });
    }

    /// Sends a part of this request to a worker. `message` gets the ticket and this worker's number.
    pub(super) fn send_to_worker(
        &mut self,
        worker: usize,
        part: u16,
        message: impl FnOnce(Ticket, usize) -> Message,
    ) {
        let ticket = self.clients.issue(self.client, self.request, part);
        self.shared.mailbox(worker).send(message(ticket, self.worker));
    }
}
