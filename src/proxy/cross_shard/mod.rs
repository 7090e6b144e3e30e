//! Requests whose keys lie on several shards, as one Redis would serve them.
//!
//! Each becomes a *program*: a deterministic function from the replies so far to the next steps, each on one
//! shard. It locks its keys, waits for the requests in flight for them, takes its steps and unlocks. Each
//! writing step adds to a journal, from which another process can replay the program and finish it.
//!
//! | module | holds |
//! | --- | --- |
//! | `serve`, `blocking`, `recovery` | a program's life: for a request, for one that blocks, and for a dead proxy |
//! | `commands` | the steps of each command |
//! | `run` | what every program has: locks, reads, writes and the journal |
//! | `scripts` | the worker's Lua interpreters, and its verdicts on scripts |
//! | `task`, `wakeups` | what programs share with their worker |
//! | `drain`, `links` | the worker's side: requests in flight for locked keys, and the way to the nodes |

mod blocking;
mod commands;
mod drain;
mod links;
mod recovery;
mod run;
mod scripts;
mod serve;
mod task;
mod wakeups;

use std::mem;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Waker};

use foldhash::{HashMap, HashSet};
use slab::Slab;

pub use blocking::{Blocked, kind_of_wait};
pub use commands::covers_all_keys;
pub use scripts::{AnalysisRequest, ScriptName, kill_reply};
pub use serve::ClientRequest;

use super::backend::Backend;
use super::client::Clients;
use super::handle::{RequestHandle, Ticket};
use super::routing::Routing;
use super::rules::{Reply, reply};
use super::shared::Shared;
use super::time::Timestamp;
use crate::hub::locks::{Claim, Notice};
use crate::hub::{Hub, Settings, View};
use crate::journal::ProgramId;
use drain::Drains;
use task::{Environment, Task};

/// One worker's programs.
pub struct Programs {
    environment: Rc<Environment>,
    running: Slab<Running>,
    /// The task of each client's request.
    by_request: HashMap<RequestHandle, Rc<Task>>,
    /// The messages in flight, each with its position in its task's exchange.
    messages: HashMap<RequestHandle, (Rc<Task>, usize)>,
    /// The tasks that have called [`Task::await_change`].
    paused: Vec<Rc<Task>>,
    recovering: HashSet<ProgramId>,

    has_notices: Arc<AtomicBool>,
    notices: Vec<Notice>,
    /// New locks. They take effect a step later, so that the requests which waited for the previous lock go
    /// first.
    to_engage: Vec<Arc<Claim>>,
    drains: Drains,
    answers: Vec<(Ticket, Reply)>,
    /// An interpreter is to be written to or ended, or a verdict has come.
    scripts_are_due: bool,
}

struct Running {
    task: Rc<Task>,
    program: Pin<Box<dyn Future<Output = ()>>>,
    /// Until the client is answered.
    ticket: Option<Ticket>,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Request,
    Blocking,
    Recovery(ProgramId),
    /// Deletes journal fields or scratch keys.
    Cleaning,
    Analysis,
}

impl Programs {
    pub fn new(worker: usize, hub: &Arc<Hub>, shared: Arc<Shared>, view: Arc<View>) -> Programs {
        let environment = Environment {
            worker,
            hub: hub.clone(),
            shared,
            now: Default::default(),
            view: view.into(),
            settings: hub.settings().into(),
            is_shutdown_imminent: Default::default(),
            script_since: Default::default(),
            ready: Default::default(),
            claims: Default::default(),
            fields_to_delete: Default::default(),
            wakeups: Default::default(),
            unfinished: Default::default(),
            interpreters: Default::default(),
            verdicts: Default::default(),
        };
        Programs {
            environment: Rc::new(environment),
            running: Slab::new(),
            by_request: HashMap::default(),
            messages: HashMap::default(),
            paused: Vec::new(),
            recovering: HashSet::default(),
            has_notices: hub.locks.flag(worker),
            notices: Vec::new(),
            to_engage: Vec::new(),
            drains: Drains::default(),
            answers: Vec::new(),
            scripts_are_due: false,
        }
    }

    #[inline]
    pub fn set_time(&mut self, now: Timestamp) {
        self.environment.now.set(now);
    }

    pub fn adopt(&mut self, view: Arc<View>, settings: Arc<Settings>) {
        self.environment.settings.replace(settings);
        if self.environment.view.replace(view.clone()).topology.moved_at != view.topology.moved_at {
            self.environment.wakeups.borrow().signal_all();
        }
        self.wake_paused();
    }

    /// Serves a request as a program. The ticket comes back from [`Programs::poll_answer`].
    pub fn start(&mut self, ticket: Ticket, request: ClientRequest) {
        self.spawn(Some(ticket), Purpose::Request, |task| serve::serve(task, request));
    }

    /// As [`Programs::start`], for a blocking command that is to wait in keyway.
    pub fn block(&mut self, ticket: Ticket, blocked: Blocked) {
        self.spawn(Some(ticket), Purpose::Blocking, |task| blocking::serve(task, blocked));
    }

    /// Ends a command that is blocked in keyway with `reply`, unless it pops an element first. False if the
    /// request is not one.
    pub fn interrupt(&mut self, request: RequestHandle, reply: Reply) -> bool {
        let Some(task) = self.by_request.get(&request) else { return false };
        task.interruption.replace(Some(reply));
        task.wake();
        true
    }

    /// Wakes a blocked client, since the one before it in line, on another worker, has left.
    pub fn signal(&mut self, waiter: u64) {
        self.environment.wakeups.borrow().signal(waiter);
    }

    pub fn blocked(&self) -> usize {
        self.environment.wakeups.borrow().len()
    }

    /// Whether [`Programs::advance`] has something to do.
    #[inline]
    pub fn is_due(&self) -> bool {
        self.has_notices.load(Ordering::Acquire)
            || !self.answers.is_empty()
            || !self.environment.ready.borrow().is_empty()
            || self.scripts_are_due
    }

    /// Whether a claim waits for requests in flight, which any pass may have ended.
    #[inline]
    pub fn is_draining(&self) -> bool {
        self.drains.is_waiting()
    }

    /// Whether something waits for the next tick.
    #[inline]
    pub fn awaits_tick(&self) -> bool {
        self.running.len() > self.blocked()
            || self.is_draining()
            || !self.environment.fields_to_delete.borrow().is_empty()
    }

    pub fn poll_answer(&mut self) -> Option<(Ticket, Reply)> {
        self.answers.pop()
    }

    /// Takes what the lock table has decided. True if a lock was released: the requests that wait for one are
    /// then to be attempted before [`Programs::advance`] engages the next.
    pub fn take_notices(&mut self, routing: &mut Routing) -> bool {
        if !self.has_notices.load(Ordering::Acquire) {
            return false;
        }
        let (mut notices, mut has_released) = (mem::take(&mut self.notices), false);
        self.environment.hub.locks.take_notices(self.environment.worker, &mut notices);
        for notice in notices.drain(..) {
            match notice {
                Notice::Engage(claim) => self.to_engage.push(claim),
                Notice::Release(id) => {
                    self.to_engage.retain(|claim| claim.id != id);
                    self.drains.cancel(id);
                    has_released |= routing.release_lock(id);
                }
                Notice::Start(id) => {
                    self.environment.claims.borrow_mut().remove(&id).iter().for_each(Task::wake)
                }
                Notice::Recover(program) => self.recover(program),
                Notice::Abandon => self.abandon(),
            }
        }
        self.notices = notices;
        has_released
    }

    /// Engages new locks, reports those that have drained, and runs the programs that can go on.
    pub fn advance<J>(&mut self, clients: &mut Clients<J>, routing: &mut Routing, backend: &mut Backend) {
        if !self.to_engage.is_empty() {
            self.to_engage.iter().for_each(|claim| routing.engage_lock(claim.clone()));
            self.drains.begin(self.to_engage.drain(..), clients, routing, backend);
        }
        let drained = self.drains.take_finished(clients, routing.view(), backend);
        if !drained.is_empty() {
            self.environment.hub.locks.drained(self.environment.worker, &drained);
        }
        // Tasks that become ready during this loop wait for the next call, so that the lock table's notices
        // are taken first.
        let count = self.environment.ready.borrow().len();
        for _ in 0..count {
            let Some(task) = self.environment.ready.borrow_mut().pop_front() else { break };
            self.poll(&task);
            self.send(&task, clients, routing, backend);
        }
        for run in self.environment.unfinished.take() {
            self.spawn(None, Purpose::Cleaning, |task| run.finish_in(task));
        }
    }

    /// Has the programs that wait for a shard try again.
    pub fn wake_paused(&mut self) {
        for task in self.paused.drain(..) {
            task.awaits_shard.set(false);
            task.wake();
        }
    }

    pub fn tick<J>(&mut self, clients: &Clients<J>, routing: &Routing, is_shutdown_imminent: bool) {
        let environment = self.environment.clone();
        environment.is_shutdown_imminent.set(is_shutdown_imminent);
        environment.script_since.set(routing.script_lock_since());
        for (_, Running { task, .. }) in &self.running {
            if is_shutdown_imminent || task.alarm.get().is_some_and(|alarm| alarm <= environment.now.get()) {
                task.wake();
            }
        }
        self.wake_paused();
        self.drains.forget_finished(clients);
        self.retire_idle_interpreters();
        for (shard, fields) in environment.fields_to_delete.take() {
            self.spawn(None, Purpose::Cleaning, |task| run::delete_fields(task, shard, fields));
        }
        if environment.worker == 0 && environment.hub.locks.has_been_used() {
            environment.hub.metrics.cross_shard.oldest_lock.set(environment.hub.locks.oldest().as_secs_f64());
        }
    }

    /// Whether a shutdown would leave nothing behind.
    pub fn is_idle(&self) -> bool {
        self.running.is_empty() && self.environment.fields_to_delete.borrow().is_empty()
    }

    fn spawn<F>(&mut self, ticket: Option<Ticket>, purpose: Purpose, program: impl FnOnce(Rc<Task>) -> F)
    where
        F: Future<Output = ()> + 'static,
    {
        let task = Task::new(self.running.vacant_key(), self.environment.clone());
        task.wake();
        if let Some(ticket) = ticket.filter(|_| purpose == Purpose::Blocking) {
            self.by_request.insert(ticket.request, task.clone());
        }
        self.running.insert(Running { program: Box::pin(program(task.clone())), task, ticket, purpose });
    }

    fn recover(&mut self, program: ProgramId) {
        if self.recovering.insert(program) {
            self.spawn(None, Purpose::Recovery(program), |task| recovery::recover(task, program));
        }
    }

    fn running(&mut self, task: &Rc<Task>) -> Option<&mut Running> {
        self.running.get_mut(task.place).filter(|running| Rc::ptr_eq(&running.task, task))
    }

    fn poll(&mut self, task: &Rc<Task>) {
        task.begin_poll();
        let Some(running) = self.running(task) else { return };
        let was_paused = task.awaits_shard.get();
        let is_done = running.program.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
        if let Some((reply, ticket)) =
            task.answer.take().and_then(|reply| Some((reply, running.ticket.take()?)))
        {
            self.by_request.remove(&ticket.request);
            self.answers.push((ticket, reply));
        }
        if is_done {
            if let Purpose::Recovery(program) = self.running.remove(task.place).purpose {
                self.recovering.remove(&program);
            }
        } else if task.awaits_shard.get() && !was_paused {
            self.paused.push(task.clone());
        }
    }

    /// Stops every program where it is. Those that have begun are recovered as a dead proxy's are.
    fn abandon(&mut self) {
        const GIVEN_UP: &str = "ERR outcome unknown: this proxy lost touch with its fleet during the request; \
                                it is applied whole or not at all";
        self.environment.claims.take();
        self.environment.verdicts.borrow_mut().abandon_analyses();
        self.by_request.clear();
        let stopped = self.running.drain().filter_map(|running| running.ticket);
        self.answers.extend(stopped.map(|ticket| (ticket, reply::error(GIVEN_UP))));
        mem::take(&mut self.recovering).into_iter().for_each(|program| self.recover(program));
    }
}
