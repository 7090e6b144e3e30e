//! A transaction up to its `EXEC`: `WATCH`, `MULTI`, queueing and `DISCARD`.

use crate::command::{Action, Effect, Key, KeyList, Local, Merge};
use crate::proxy::io::Frame;
use crate::proxy::rules::{Reply, reply};
use crate::proxy::state::{
    Attempt, Call, ClientKey, Job, LinkKey, Purpose, Queued, RequestKey, Transaction, Watch, Worker,
};
use crate::resp::RequestScanner;

/// What a queued command or a watched key costs beyond its bytes.
const OVERHEAD: usize = 64;

impl Worker {
    pub fn multi(&mut self, client: ClientKey) -> Reply {
        let session = &mut self.clients[client].session;
        if session.transaction.is_some() {
            return reply::error("ERR MULTI calls can not be nested");
        }
        session.transaction =
            Some(Box::new(Transaction { db: session.context.db, ..Transaction::default() }));
        reply::OK
    }

    pub fn discard(&mut self, client: ClientKey) -> Reply {
        if self.clients[client].session.transaction.take().is_none() {
            return reply::error("ERR DISCARD without MULTI");
        }
        self.unwatch(client);
        reply::OK
    }

    /// An `EXEC` that is refused ends its transaction all the same.
    pub fn abort(&mut self, client: ClientKey, error: &[u8]) -> Reply {
        self.clients[client].session.transaction = None;
        self.unwatch(client);
        [reply::ABORTED_BECAUSE, error.strip_prefix(b"-ERR ").unwrap_or(&error[1..])].concat().into()
    }

    /// Dooms the client's transaction, if it is in one, for the command that got `error`.
    pub fn spoil(&mut self, client: ClientKey, error: Reply) -> Reply {
        if let Some(transaction) = &mut self.clients[client].session.transaction {
            **transaction = Transaction { spoiled: true, ..Transaction::default() };
        }
        error
    }

    pub fn queue(&mut self, call: Call) -> Result<(), Reply> {
        let Call { command, args, .. } = call;
        let forbidden = match command.action {
            Action::Refused(reason) => return Err(reply::not_served(command, reason)),
            Action::Subscribe(_) | Action::Unsubscribe(_) | Action::Clients => true,
            Action::AllShards(merge) => matches!(merge, Merge::ConfigSet | Merge::Kill),
            Action::Local(local) => matches!(local, Local::Auth | Local::Hello | Local::ClientReply),
            _ => false,
        };
        if forbidden {
            return Err(reply::error("ERR Command not allowed inside a transaction"));
        }
        let selected = self.database(args).ok().filter(|_| command.action == Action::Local(Local::Select));
        let limit = self.config().clients.max_request;
        let Some(transaction) = &mut self.clients[call.client].session.transaction else { return Ok(()) };
        if transaction.frames.len() + args.frame().len() + transaction.queued.len() * OVERHEAD > limit {
            return Err(reply::error(format!(
                "ERR the transaction is larger than max_request, {limit} bytes"
            )));
        }
        if !transaction.spoiled {
            let frame = transaction.store(args.frame());
            transaction.queued.push(Queued { frame, db: transaction.db, pieces: 0..0 });
            transaction.db = selected.unwrap_or(transaction.db);
        }
        Ok(())
    }

    pub fn watch(&mut self, call: Call) -> Attempt {
        if self.clients[call.client].session.transaction.is_some() {
            return Err(reply::error("ERR WATCH inside MULTI is not allowed").into());
        }
        self.take_turn(call)?;
        self.requests[call.request].job = Job::Watch(None);
        let session = &self.clients[call.client].session;
        let (context, limit) = (session.context, self.config().clients.max_request);
        let earlier = session.watch.as_ref().map(|watch| (watch.link, watch.bytes));
        let first = session.watch.as_ref().and_then(|watch| watch.keys.first().cloned());
        let mut keys = KeyList::from_iter(first.iter().map(|(db, name)| Key::new(*db, name)));
        call.command.keys.find(call.args, context.db, &mut keys);
        self.keep_together(call, &keys)?;
        let shard = self.locate_all(&keys)?;
        self.pass_gate(shard, Effect::Read)?;
        let link = match earlier {
            Some((_, bytes)) if bytes > limit => {
                return Err(reply::error(format!(
                    "ERR the watched keys are larger than max_request, {limit} bytes"
                ))
                .into());
            }
            // The transaction will fail whatever else it watches.
            Some((None, ..)) => return Err(reply::OK.into()),
            Some((Some(link), ..)) => self.suit(link, context)?,
            None => self.lease(call.client, shard, true)?,
        };
        self.requests[call.request].job = Job::Watch(Some(link));
        self.send_whole(call, link);
        Ok(())
    }

    /// The node has answered `WATCH`: the link now belongs to the session, not to the request.
    pub fn watched(&mut self, client: ClientKey, key: RequestKey, link: Option<LinkKey>) {
        let own = &mut self.clients[client];
        let leased = own
            .leases
            .iter()
            .position(|&own| Some(own) == link)
            .map(|position| own.leases.swap_remove(position));
        let db = own.session.context.db;
        let watch =
            own.session.watch.get_or_insert_with(|| Box::new(Watch { link: leased, ..Watch::default() }));
        for name in RequestScanner::default().split(&self.requests[key].bytes.frame()).from(1) {
            watch.keys.push((db, name.into()));
            watch.bytes += name.len() + OVERHEAD;
        }
        self.finish(key, Frame::new(&reply::OK));
    }

    /// After a `WATCH` that failed: a transaction that is already on its way must not run unguarded.
    pub fn void_watch(&mut self, client: ClientKey) {
        self.unwatch(client);
        self.clients[client].session.watch = Some(Box::default());
    }

    pub fn unwatch(&mut self, client: ClientKey) {
        let watch = self.clients[client].session.watch.take();
        self.release_watch(watch.and_then(|watch| watch.link));
    }

    /// The link's next client waits until it is clean, and so inherits nothing.
    fn release_watch(&mut self, link: Option<LinkKey>) {
        if let Some(link) = link {
            self.link_due(link).ask(Purpose::Setup, &["UNWATCH"]);
            self.take_back(link);
        }
    }

    /// A watch on a key's former shard would miss the writes on its new one.
    pub fn void_moved_watches(&mut self) {
        for client in self.clients.keys_where(|client| client.session.watch.is_some()) {
            let Some(watch) = &mut self.clients[client].session.watch else { continue };
            let (keys, router) = (&watch.keys, &self.view.router);
            let moved =
                |link: &mut _| keys.iter().any(|(db, key)| router.shard(*db, key) != self.links[*link].shard);
            let link = watch.link.take_if(moved);
            self.release_watch(link);
        }
    }
}
