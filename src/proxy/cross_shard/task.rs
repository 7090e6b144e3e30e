//! A program is an `async fn` that its worker's event loop polls. A task is all that the two share: the
//! program leaves messages for the nodes in it, and finds their outcomes there.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use foldhash::HashMap;

use super::run::Run;
use super::scripts::{Interpreters, Verdicts};
use super::wakeups::Wakeups;
use crate::command::Effect;
use crate::hub::locks::ClaimId;
use crate::hub::{Hub, Settings, View};
use crate::proxy::rules::{Mode, Reply};
use crate::proxy::shared::Shared;
use crate::proxy::time::Timestamp;
use crate::topology::ShardId;

/// What the programs of one worker have in common.
pub struct Environment {
    pub worker: usize,
    pub hub: Arc<Hub>,
    pub shared: Arc<Shared>,
    pub now: Cell<Timestamp>,
    pub view: RefCell<Arc<View>>,
    pub settings: RefCell<Arc<Settings>>,
    /// A shutdown is about to cut off the clients that are left, so nothing may block.
    pub is_shutdown_imminent: Cell<bool>,
    /// Since when the oldest script that runs in keyway has held its locks.
    pub script_since: Cell<Option<Timestamp>>,
    /// The tasks to poll.
    pub ready: RefCell<VecDeque<Rc<Task>>>,
    /// The tasks that wait for a lock, by their claims.
    pub claims: RefCell<HashMap<ClaimId, Rc<Task>>>,
    /// The journal's fields that nobody needs any more. They are deleted in batches, at the next tick.
    pub fields_to_delete: RefCell<HashMap<ShardId, Vec<Bytes>>>,
    pub wakeups: RefCell<Wakeups>,
    /// Runs that applied nothing, and may have to wait for a shard to clean up. Each gets a task of its own.
    pub unfinished: RefCell<Vec<Run>>,
    pub interpreters: RefCell<Interpreters>,
    pub verdicts: RefCell<Verdicts>,
}

/// What a program sends to a master.
pub struct Message {
    pub shard: ShardId,
    pub route: Route,
    pub effect: Effect,
    pub body: Body,
}

#[derive(Clone, Copy)]
pub enum Route {
    Steps(Mode),
    /// The link that watches the client's keys.
    Watch,
    /// The link that hears of changes to the keys of this database that it has read.
    Wakeups(u32),
}

pub enum Body {
    Command(Bytes),
    /// Sent between `MULTI` and `EXEC`.
    Transaction(Vec<Bytes>),
}

pub enum Outcome {
    Reply(Bytes),
    /// It was not applied, and may be sent again later. The error is for a client that has waited too long.
    Held(Reply),
    /// It was not applied, and the client is to be told at once if nothing else was.
    Refused(Reply),
    /// It may or may not have been applied.
    Unknown(Reply),
}

#[derive(Default)]
pub(super) struct Exchange {
    pub messages: Vec<Message>,
    pub outcomes: Vec<Option<Outcome>>,
    pub missing: usize,
}

pub struct Task {
    /// Its place among the worker's tasks.
    pub(super) place: usize,
    pub environment: Rc<Environment>,
    is_ready: Cell<bool>,
    /// It is woken at the first tick from then on.
    pub(super) alarm: Cell<Option<Timestamp>>,
    /// It is woken when a link opens or the view changes, too.
    pub(super) awaits_shard: Cell<bool>,
    pub(super) exchange: RefCell<Exchange>,
    /// The reply for its client, until the worker takes it. Only the first one counts.
    pub(super) answer: Cell<Option<Reply>>,
    pub(super) has_answered: Cell<bool>,
    /// What ends a blocking command before its time.
    pub(super) interruption: RefCell<Option<Reply>>,
    /// Whether it has begun to wait. Only then does an interruption end an attempt, so the first attempt is
    /// always made.
    pub(super) has_blocked: Cell<bool>,
    /// When its timeout ends.
    pub(super) deadline: Cell<Option<Timestamp>>,
}

impl Task {
    pub(super) fn new(place: usize, environment: Rc<Environment>) -> Rc<Task> {
        let (is_ready, alarm, awaits_shard, exchange, answer, interruption, has_blocked, deadline) =
            Default::default();
        Rc::new(Task {
            place,
            environment,
            is_ready,
            alarm,
            awaits_shard,
            exchange,
            answer,
            has_answered: false.into(),
            interruption,
            has_blocked,
            deadline,
        })
    }

    pub fn now(&self) -> Timestamp {
        self.environment.now.get()
    }

    pub fn view(&self) -> Arc<View> {
        self.environment.view.borrow().clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.environment.settings.borrow().clone()
    }

    /// Has it polled before the worker sleeps.
    pub fn wake(self: &Rc<Self>) {
        if !self.is_ready.replace(true) {
            self.environment.ready.borrow_mut().push_back(self.clone());
        }
    }

    pub(super) fn begin_poll(&self) {
        self.is_ready.set(false);
    }

    /// Waits until `is_over` holds, and returns false if `deadline` comes first. Whoever makes it hold wakes the task.
    pub async fn until(&self, deadline: Option<Timestamp>, is_over: impl Fn() -> bool) -> bool {
        self.alarm.set(deadline);
        let in_time = poll_fn(|_| match is_over() {
            false if deadline.is_none_or(|deadline| self.now() < deadline) => Poll::Pending,
            in_time => Poll::Ready(in_time),
        });
        let in_time = in_time.await;
        self.alarm.set(None);
        in_time
    }

    /// Waits until a shard that took no message may take one: a link has opened, the view has changed, or a tick has passed.
    pub async fn await_change(&self) {
        self.awaits_shard.set(true);
        self.until(None, || !self.awaits_shard.get()).await;
    }

    /// Sends the messages at once, and returns their outcomes in the same order.
    pub async fn exchange(&self, messages: Vec<Message>) -> Vec<Outcome> {
        let outcomes = messages.iter().map(|_| None).collect();
        self.exchange.replace(Exchange { missing: messages.len(), messages, outcomes });
        self.until(None, || self.exchange.borrow().missing == 0).await;
        self.exchange.take().outcomes.into_iter().flatten().collect()
    }

    pub(super) fn conclude(self: &Rc<Self>, message: usize, outcome: Outcome) {
        let exchange = &mut *self.exchange.borrow_mut();
        exchange.outcomes[message] = Some(outcome);
        exchange.missing -= 1;
        if exchange.missing == 0 {
            self.wake();
        }
    }

    pub fn is_interrupted(&self) -> bool {
        self.has_blocked.get() && self.interruption.borrow().is_some()
    }

    /// Answers the client, unless that was done. The program may go on.
    pub fn answer(&self, reply: Reply) {
        if !self.has_answered.replace(true) {
            self.answer.set(Some(reply));
        }
    }
}
