//! One run of a program: the locks that it holds, what it has read, and what it has written.
//!
//! Until its first write a run can stop at any time, with nothing applied. From then on it never stops: it
//! waits out whatever fails, and its client is told "outcome unknown" if that takes too long.
//!
//! A *replay* runs the same code on the journal's records. So whatever decides a write must come from
//! [`Run::read`] or [`Run::record`], which put it in the journal. The replies of writes are recorded only
//! within a script.

mod apply;
mod expiry;
mod finish;
mod journal;
mod locks;
mod node_script;
mod part;
mod steps;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use finish::delete_fields;
pub use locks::Needs;

use super::task::{Body, Message, Outcome, Route, Task};
use crate::command::Effect;
use crate::hub::{Sender, View};
use crate::journal::{ProgramId, Request};
use crate::proxy::rules::blocking::LEAST_WAIT;
use crate::proxy::rules::{Account, Mode, Reply, reply};
use crate::proxy::time::Timestamp;
use crate::resp::{Protocol, write};
use crate::topology::ShardId;
use expiry::Expiries;
use journal::Journal;
use locks::Held;

/// Stands for the reply to a write that was applied, where the reply itself never came.
pub const LOST: Bytes = Bytes::from_static(
    b"-ERR outcome unknown: the request was applied, and its reply was lost with the connection to a shard\r\n",
);
/// A run that has written nothing keeps its locks this long for a shard that is out of service.
const KEEP_LOCKS_FOR: Duration = Duration::from_millis(100);

/// Why a run stops before its end.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error("{}", reply::wording(.0))]
    Fail(Reply),
    #[error("a shard is out of service")]
    /// Nothing was applied. It is worth running again once this shard serves.
    Restart(ShardId),
}

pub type Flow<T> = Result<T, Halt>;

/// One command for one master.
#[derive(Clone)]
pub struct Op {
    pub shard: ShardId,
    pub db: u32,
    pub frame: Bytes,
    /// It could block its link if it were not sent in a transaction.
    pub may_block: bool,
}

impl Op {
    pub fn new(shard: ShardId, db: u32, words: &[impl AsRef<[u8]>]) -> Op {
        Op { shard, db, frame: frame(words), may_block: false }
    }
}

pub fn frame(words: &[impl AsRef<[u8]>]) -> Bytes {
    let mut frame = Vec::with_capacity(words.iter().map(|word| word.as_ref().len() + 16).sum());
    write::command(&mut frame, words);
    frame.into()
}

pub fn to_bytes(reply: Reply) -> Bytes {
    match reply {
        Reply::Borrowed(bytes) => Bytes::from_static(bytes),
        Reply::Owned(bytes) => bytes.into(),
    }
}

/// One attempt at a program. See the module.
pub struct Run {
    pub task: Rc<Task>,
    pub id: ProgramId,
    pub request: Request,
    /// That of the replies that it gets. A script can change it.
    pub protocol: Protocol,
    /// `None` in a replay, until a script has told whose it is.
    pub account: Option<Rc<Account>>,
    /// Who sent it, while there is a monitor.
    pub sender: Option<Sender>,
    /// Whether another command may follow the one that runs.
    pub has_more: bool,
    /// Whether the command that runs is a script's, which may act on the reply to a write.
    pub is_in_script: bool,
    /// Whether that script has the flag `allow-oom`, so that a full node takes even its first write.
    pub allows_oom: bool,
    /// Whether it may give up its locks and run again. It may not once it has used up a `WATCH`.
    pub may_restart: bool,
    /// Since when it has been waiting for a shard.
    stalled: Option<Timestamp>,
    held: Held,
    journal: Journal,
    expiries: Expiries,
}

impl Run {
    pub fn new(task: &Rc<Task>, id: ProgramId, request: Request) -> Run {
        Run {
            task: task.clone(),
            id,
            protocol: request.protocol,
            request,
            account: None,
            sender: None,
            has_more: false,
            is_in_script: false,
            allows_oom: false,
            may_restart: true,
            stalled: None,
            held: Held::default(),
            journal: Journal::default(),
            expiries: Expiries::default(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.task.view()
    }

    /// No key moves while a program holds locks.
    pub fn shard_of(&self, db: u32, key: &[u8]) -> ShardId {
        self.task.environment.view.borrow().owner(db, key)
    }

    pub fn shards(&self) -> Vec<ShardId> {
        self.view().topology.shards.iter().map(|shard| shard.id).collect()
    }

    /// A command for the shard of `key`.
    pub fn op(&self, db: u32, key: &[u8], words: &[&[u8]]) -> Op {
        Op::new(self.shard_of(db, key), db, words)
    }

    /// Whether it has written, or may have.
    pub fn has_begun(&self) -> bool {
        self.journal.has_begun
    }

    /// Whether what it reads still comes from the journal.
    pub fn is_replaying(&self) -> bool {
        self.journal.is_replaying()
    }

    /// Runs commands that change nothing, side by side.
    pub async fn read(&mut self, ops: &[Op]) -> Flow<Vec<Bytes>> {
        if self.journal.is_replaying() {
            return ops.iter().map(|_| self.journal.next_recorded()).collect();
        }
        let replies = self.peek(ops).await?;
        replies.iter().for_each(|reply| self.note_read(reply));
        Ok(replies)
    }

    pub async fn read_one(&mut self, op: Op) -> Flow<Bytes> {
        Ok(self.read(&[op]).await?.swap_remove(0))
    }

    /// Runs `work` and records only its result, which a replay gets in place of running it. It must not
    /// [write](Run::write).
    pub async fn record(&mut self, work: impl AsyncFnOnce(&mut Run) -> Flow<Bytes>) -> Flow<Bytes> {
        if self.journal.is_replaying() {
            return self.journal.next_recorded();
        }
        self.journal.depth += 1;
        let result = work(self).await;
        self.journal.depth -= 1;
        result.inspect(|result| self.note_read(result))
    }

    /// As [`Run::read`], for replies that decide no write. They are not recorded.
    pub async fn peek(&mut self, ops: &[Op]) -> Flow<Vec<Bytes>> {
        // If a new master lacks what is read here, it is too late to start over. So while some keys have no
        // intent in the journal, a read is sent as a write, which under "replicated" waits for a replica.
        let must_last = self.has_begun() && !self.journal.unannounced.is_empty();
        let (protocol, effect) = (self.protocol, if must_last { Effect::Write } else { Effect::Read });
        self.ask(ops.len(), |position| {
            let Op { shard, db, frame, .. } = ops[position].clone();
            Message { shard, route: Route::Steps(Mode { db, protocol }), effect, body: Body::Command(frame) }
        })
        .await
    }

    /// Sends `count` messages that may be repeated, until each has its reply.
    pub async fn ask(&mut self, count: usize, message: impl Fn(usize) -> Message) -> Flow<Vec<Bytes>> {
        let (mut replies, mut open) = (vec![Bytes::new(); count], Vec::from_iter(0..count));
        while !open.is_empty() {
            let outcomes = self.task.exchange(open.iter().map(|&position| message(position)).collect()).await;
            let mut obstacle = None;
            for (position, outcome) in std::mem::take(&mut open).into_iter().zip(outcomes) {
                let error = match outcome {
                    Outcome::Reply(reply) => {
                        replies[position] = reply;
                        continue;
                    }
                    Outcome::Refused(error) if self.may_stop() => return Err(Halt::Fail(error)),
                    // The next master would fare no better.
                    Outcome::Unknown(error) if self.may_stop() && reply::may_have_stalled(&error) => {
                        return Err(Halt::Fail(error));
                    }
                    Outcome::Held(error) | Outcome::Refused(error) | Outcome::Unknown(error) => error,
                };
                open.push(position);
                obstacle = Some((position, error));
            }
            if let Some((position, error)) = obstacle {
                self.wait_for(message(position).shard, error).await?;
            }
        }
        self.stalled = None;
        Ok(replies)
    }

    fn may_stop(&self) -> bool {
        !self.journal.has_begun && !self.journal.is_ending
    }

    /// Waits a moment for a shard that took no message, with `error` as the reason.
    async fn wait_for(&mut self, shard: ShardId, error: Reply) -> Flow<()> {
        let now = self.task.now();
        let waited = now - *self.stalled.get_or_insert(now);
        if self.view().topology.shard(shard).is_none() {
            return Err(Halt::Fail(error));
        } else if waited >= KEEP_LOCKS_FOR && !self.has_begun() {
            if self.journal.is_ending {
                self.unlock();
            } else if self.may_restart {
                return Err(Halt::Restart(shard));
            }
        }
        self.check_wait_limit(waited, error)?;
        self.task.await_change().await;
        Ok(())
    }

    /// After `hold`, stops the run. One that has written cannot stop, so its client is told "outcome unknown"
    /// and it goes on.
    fn check_wait_limit(&self, waited: Duration, error: Reply) -> Flow<()> {
        let is_overdue = waited >= LEAST_WAIT
            && self.task.deadline.get().is_some_and(|deadline| self.task.now() >= deadline);
        let is_unwanted = self.may_stop() && (is_overdue || self.task.is_interrupted());
        if !is_unwanted && waited < self.task.settings().config.failover.hold.max(KEEP_LOCKS_FOR) {
            return Ok(());
        } else if self.may_stop() {
            return Err(Halt::Fail(reply::as_not_applied(error)));
        }
        self.task.answer(reply::finished_later(&error));
        Ok(())
    }

    /// Waits without locks until the shard answers. `since` is when the request began to wait.
    pub async fn await_shard(&mut self, shard: ShardId, since: Timestamp) -> Flow<()> {
        (self.stalled, self.may_restart) = (Some(since), false);
        let mode = Mode { db: self.task.settings().config.backend.db, protocol: self.protocol };
        // It goes as a write, since a shard may take reads and no writes.
        let ping = |_| Message {
            shard,
            route: Route::Steps(mode),
            effect: Effect::Write,
            body: Body::Command(frame(&["PING"])),
        };
        self.ask(1, ping).await?;
        self.may_restart = true;
        Ok(())
    }
}
