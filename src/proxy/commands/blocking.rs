//! Blocking commands. Each has a link to itself, and can be interrupted and sent again elsewhere.

use std::time::Duration;

use crate::command::{KeyList, Timeout};
use crate::hub::Gate;
use crate::proxy::rules::blocking::{Limit, rewrite};
use crate::proxy::rules::reply;
use crate::proxy::state::{Attempt, Blocking, Call, Job, Link, Purpose, RequestKey, Ticket, Worker};
use crate::resp::{RequestScanner, bulk, elements};

/// A shorter delay is not worth changing the client's request for.
const NOTICEABLE: Duration = Duration::from_millis(20);

impl Worker {
    pub fn block(&mut self, call: Call, timeout: Timeout) -> Attempt {
        let Some(limit) = Limit::of(timeout, call.args) else { return self.forward(call) };
        self.take_turn(call)?;
        let job = &mut self.requests[call.request].job;
        if !job.blocks() {
            *job =
                Job::Block(Box::new(Blocking { began: self.now, last_ids: Vec::new(), interrupted: None }));
        }
        let protocol = self.clients[call.client].session.context.protocol;
        if let Job::Block(blocking) = job
            && let Some(reply) = blocking.interrupted.take()
        {
            return Err(reply.into());
        } else if self.is_last_call() {
            return Err(reply::null_array(protocol).into());
        }
        let shard = self.place(call)?;
        self.pass_gate(shard, call.command.effect)?;
        let key = self.lease(call.client, shard, false)?;
        let purpose = self.issue(call, key, 0);
        let (link, request) = (&mut self.links[key], &self.requests[call.request]);
        let Job::Block(blocking) = &request.job else { return Ok(()) };
        let mut changes = blocking.last_ids.clone();
        if changes.is_empty() && timeout == Timeout::BlockOption {
            ask_last_ids(link, call);
        }
        let elapsed = self.now - blocking.began;
        changes.extend(limit.remaining(call.args, elapsed).filter(|_| elapsed >= NOTICEABLE));
        link.expect(purpose);
        rewrite(link.output.tail(), call.args, &changes);
        link.blocks = true;
        Ok(())
    }

    pub fn note_last_id(&mut self, Ticket { request, part }: Ticket, reply: &[u8]) {
        if let (Job::Block(blocking), Some(mut entries)) = (&mut self.requests[request].job, elements(reply))
        {
            let id = entries.next().and_then(|entry| bulk(elements(entry)?.next()?));
            blocking.last_ids.push((part.into(), id.unwrap_or(b"0-0").to_vec()));
        }
    }

    /// Whether the command that blocks on `link` would have to wait if it were dispatched now.
    pub fn must_unblock(&self, link: &Link) -> bool {
        let Some((ticket, _)) = link.tickets().next_back() else { return false };
        let request = &self.requests[ticket.request];
        let (frame, mut scanner, mut keys) =
            (request.bytes.frame(), RequestScanner::default(), KeyList::new());
        let args = scanner.split(&frame);
        let learned = self.view.facts.commands.find(args).map(|command| &**command);
        if let Some(command) = learned.or_else(|| self.table.find(args)) {
            command.keys.find(args, link.context.db, &mut keys);
        }
        let all_wait = self.shards[link.shard].gate == Gate::Held;
        keys.iter().any(|key| all_wait || self.is_held(key.db, key.name))
    }

    /// `CLIENT UNBLOCK`: ends the blocked request with `reply`, unless the node answers it first.
    pub(super) fn interrupt(&mut self, key: RequestKey, reply: reply::Reply) -> bool {
        let request = &mut self.requests[key];
        let (Job::Block(blocking), Some(client)) = (&mut request.job, request.client) else { return false };
        blocking.interrupted = Some(reply);
        for link in self.client_due(client).leases.clone() {
            if self.links[link].blocks {
                (self.links[link].owed, self.links[link].progress) =
                    (self.links[link].entries.len(), self.now);
                self.unblock(link);
            }
        }
        true
    }
}

/// `$` means "from now". Sent again later it would skip entries, so its meaning is asked for first.
fn ask_last_ids(link: &mut Link, call: Call) {
    let mut keys = KeyList::new();
    call.command.keys.find(call.args, 0, &mut keys);
    for key in &keys {
        let position = key.position + keys.len();
        if let (b"$", Ok(part)) = (call.args.get(position), u16::try_from(position)) {
            let purpose = Purpose::LastId(Ticket { request: call.request, part });
            link.ask(purpose, &[&b"XREVRANGE"[..], key.name, b"+", b"-", b"COUNT", b"1"]);
        }
    }
}
