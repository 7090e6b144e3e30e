//! Keeps a transaction's commands from running outside it.
//!
//! They are pipelined behind their `MULTI`, so a node that refuses `MULTI` runs them one by one, and one
//! that does not know `EXEC` goes on queueing everybody's requests. So each shared link probes its
//! master when it opens. If the rules change after that, the client is told what ran, and it probes again.

use std::mem;
use std::time::Duration;

use super::Backend;
use super::fault::Fault;
use super::link::{Expect, Link, LinkKind};
use super::shard::MASTER;
use crate::command::Effect;
use crate::net::{NodeError, is_forbidden};
use crate::proxy::handle::{LinkHandle, Scripted, Ticket};
use crate::proxy::rules::{Attempt, Mode, Reply, Wait, redirection, reply};
use crate::proxy::time::Timestamp;
use crate::resp::{elements, is_error};

/// A refusal is believed for this long, so that a right which is granted takes effect.
const REFUSAL_LASTS: Duration = Duration::from_millis(250);

/// What is known of transactions on one link.
#[derive(Default)]
pub(super) struct Transactions {
    permission: Permission,
    /// Where the `EXEC` of the latest `MULTI` that was answered starts in the output.
    exec: Option<u64>,
    /// The node's error for that `MULTI`.
    refusal: Option<Vec<u8>>,
    /// The first error among the commands behind it, and whether any was answered without one.
    first_error: Option<Vec<u8>>,
    has_success: bool,
}

#[derive(Default)]
enum Permission {
    #[default]
    Unknown,
    Granted,
    Refused {
        abort: Reply,
        at: Timestamp,
    },
}

/// The requests of a probe. An ordinary node gets `LookUp`, `Multi` and `Discard`, and no error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Probe {
    /// Whether the node knows `EXEC`. No transaction may be opened that could not be ended.
    LookUp,
    /// Where the look-up does not say that it does.
    LoneExec,
    Multi,
    Discard,
    /// Where `DISCARD` is refused.
    Exec,
}

impl Probe {
    fn request(self) -> &'static [&'static str] {
        match self {
            Probe::LookUp => &["COMMAND", "INFO", "EXEC"],
            Probe::LoneExec | Probe::Exec => &["EXEC"],
            Probe::Multi => &["MULTI"],
            Probe::Discard => &["DISCARD"],
        }
    }
}

impl Backend {
    /// Passes if the shard's master is known to take `MULTI` and `EXEC`.
    pub fn permit_transaction(&mut self, shard: usize, mode: Mode) -> Attempt<()> {
        let handle = self.master_link(shard, mode)?;
        match &self.links[handle].transactions.permission {
            Permission::Granted => Ok(()),
            Permission::Refused { abort, at } if self.now - *at < REFUSAL_LASTS => Err(abort.clone().into()),
            Permission::Unknown | Permission::Refused { .. } => {
                self.probe(handle);
                Err(Wait::Shard(shard).into())
            }
        }
    }

    /// Call after each reply of a handshake.
    pub(super) fn probe_if_opened(&mut self, handle: LinkHandle) {
        let link = &self.links[handle];
        if link.handshake.is_none() && link.node == MASTER && matches!(link.kind, LinkKind::Shared(_)) {
            self.probe(handle);
        }
    }

    /// Keeps the link from clients until the probe ends, since a transaction would queue their requests.
    fn probe(&mut self, handle: LinkHandle) {
        let link = self.link_due(handle);
        link.pending_setup += 1;
        link.ask(Expect::Probe(Probe::LookUp), Probe::LookUp.request());
    }

    pub(super) fn take_probe(&mut self, handle: LinkHandle, probe: Probe, reply: &[u8]) -> Result<(), Fault> {
        let knows_exec = || elements(reply).and_then(|mut rows| elements(rows.next()?)?.next()).is_some();
        let next: &[Probe] = match probe {
            Probe::LookUp if !knows_exec() => &[Probe::LoneExec],
            Probe::LoneExec if is_forbidden(reply::cause_of_abort(reply)) => {
                self.end_probe(handle, Some(reply::cause_of_abort(reply)));
                &[]
            }
            Probe::LookUp | Probe::LoneExec => &[Probe::Multi, Probe::Discard],
            Probe::Multi => {
                self.links[handle].transactions.refusal = is_error(reply).then(|| reply.to_vec());
                &[]
            }
            Probe::Discard if is_error(reply) && self.links[handle].transactions.refusal.is_none() => {
                &[Probe::Exec]
            }
            Probe::Discard | Probe::Exec => {
                self.links[handle].transactions.check_ended(reply)?;
                let refusal = self.links[handle].transactions.refusal.take();
                self.end_probe(handle, refusal.as_deref());
                &[]
            }
        };
        next.iter().for_each(|&probe| self.link_due(handle).ask(Expect::Probe(probe), probe.request()));
        Ok(())
    }

    fn end_probe(&mut self, handle: LinkHandle, refusal: Option<&[u8]>) {
        self.links[handle].transactions.permission = match refusal {
            Some(error) => Permission::Refused { abort: reply::aborted(error), at: self.now },
            None => Permission::Granted,
        };
        self.note_setup_reply(handle);
    }

    /// Takes the reply to a client's `MULTI`, which starts at `position` in the output.
    pub(super) fn take_multi(&mut self, handle: LinkHandle, position: u64, reply: &[u8]) {
        let refusal = is_error(reply).then(|| reply.to_vec());
        if refusal.is_some() {
            count_transactions_as_sent(&mut self.links[handle], position);
            self.forget_permission(self.links[handle].shard);
        }
        let link = &mut self.links[handle];
        let exec = link.tickets().next().map(|(_, entry)| entry.position);
        let permission = mem::take(&mut link.transactions.permission);
        link.transactions = Transactions { permission, exec, refusal, ..Transactions::default() };
    }

    fn forget_permission(&mut self, shard: usize) {
        for link in self.links.values_mut().filter(|link| link.shard == shard) {
            if let Permission::Granted = link.transactions.permission {
                link.transactions.permission = Permission::Unknown;
            }
        }
    }
}

/// Commands that run without their `MULTI` are applied even if the link is lost before `EXEC` is written.
/// So each `EXEC` counts as sent once its `MULTI` is. The first one's is at `first`.
fn count_transactions_as_sent(link: &mut Link, first: u64) {
    let mut multi = Some(first);
    for entry in &mut link.entries {
        match entry.expect {
            Expect::Multi => multi = Some(entry.position),
            Expect::Reply(_) => entry.position = multi.take().unwrap_or(entry.position),
            _ => {}
        }
    }
}

impl Transactions {
    pub fn take_queued(&mut self, reply: &[u8]) {
        if is_error(reply) {
            self.first_error.get_or_insert_with(|| reply.to_vec());
        } else {
            self.has_success = true;
        }
    }

    /// Whether the request at `position` in the output is an `EXEC`.
    pub fn is_exec(&self, position: u64) -> bool {
        self.exec == Some(position)
    }

    /// Fails if, after this reply to `EXEC`, the node may still be queueing the link's requests.
    pub fn check_ended(&self, reply: &[u8]) -> Result<(), Fault> {
        // A cluster's master discards a transaction that it will not run.
        let is_discarded =
            || reply.starts_with(b"-CROSSSLOT ") || redirection::cause_of_refusal(reply).is_some();
        if self.refusal.is_some() || !is_error(reply) || reply.starts_with(b"-EXECABORT") || is_discarded() {
            return Ok(());
        }
        Err(Fault::broken(NodeError::refused(&reply::wording(reply))))
    }

    /// What the client is told in place of the node's reply to `EXEC`, if that would mislead it.
    pub fn explain(&self, shard: &str, ticket: Ticket, reply: &[u8]) -> Option<Reply> {
        let Some(refusal) = &self.refusal else {
            // The client was told QUEUED, so the cause has to come with the abort.
            return self
                .first_error
                .as_deref()
                .filter(|_| reply.starts_with(b"-EXECABORT"))
                .map(reply::aborted);
        };
        // A script can fail after it has written.
        let may_have_run = self.has_success || ticket.scripted != Scripted::No;
        Some(match may_have_run && ticket.effect != Effect::Read {
            true => reply::ran_without_multi(shard, refusal),
            false => reply::aborted(refusal),
        })
    }
}
