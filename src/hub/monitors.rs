//! Who watches this proxy's requests, with `MONITOR` or through the admin API.
//!
//! A worker puts a request into each monitor's queue before it serves it, so no request appears after
//! one that its reply has led to. It never waits for a monitor: one whose queue is full is dropped.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::script_calls::ScriptCalls;
use crate::command::{Action, Command, KeyList, Local};
use crate::hash::Glob;
use crate::resp::{Args, RequestScanner, write};

/// What a request must have to be shown. The default shows all.
#[derive(Default)]
pub struct Filter {
    pub key: Option<Glob>,
    pub user: Option<String>,
    /// `set`, `xgroup` or `xgroup|create`
    pub command: Option<String>,
}

impl Filter {
    fn passes(&self, user: &str, command: &Command, args: Args) -> bool {
        let has_key = |glob: &Glob| {
            let mut keys = KeyList::new();
            command.keys.find(args, 0, &mut keys);
            keys.iter().any(|key| Glob::test(glob.as_str().as_bytes(), key.name))
        };
        self.user.as_ref().is_none_or(|wanted| wanted == user)
            && self
                .command
                .as_ref()
                .is_none_or(|wanted| *wanted == command.name || wanted == command.parent())
            && self.key.as_ref().is_none_or(has_key)
    }
}

#[derive(Clone)]
pub struct Sender {
    /// `10.0.0.7:52114` or `unix:/run/keyway.sock`
    pub address: String,
    pub user: String,
    pub name: String,
}

/// One request, or one call of a script.
pub struct MonitorEntry {
    /// Since 1970.
    pub time: Duration,
    pub db: u32,
    pub sender: Sender,
    pub is_script_call: bool,
    /// From [`MonitorEntry::without_secrets`].
    pub frame: Vec<u8>,
}

impl MonitorEntry {
    pub fn without_secrets(command: &Command, args: Args) -> Vec<u8> {
        let is_secret = |at: usize| match command.action {
            Action::Local(Local::Auth) => at > 0,
            _ => (at.saturating_sub(2)..at).any(|before| args.is(before, "auth")),
        };
        if !matches!(command.action, Action::Local(Local::Auth | Local::Hello)) {
            return args.frame().to_vec();
        }
        let shown = |at| if is_secret(at) { b"(redacted)" } else { args.get(at) };
        let mut frame = Vec::new();
        write::command(&mut frame, &(0..args.len()).map(shown).collect::<Vec<_>>());
        frame
    }

    /// Calls `each` with every argument, escaped as between Redis's double quotes, until it has had `room` bytes.
    pub fn words(&self, mut room: usize, mut each: impl FnMut(&str)) {
        let (mut scanner, mut text) = (RequestScanner::default(), String::new());
        for word in scanner.split(&self.frame).from(0) {
            let start = &word[..word.len().min(room)];
            text.clear();
            for &byte in start {
                match byte {
                    b'\'' => text.push('\''),
                    0x07 => text.push_str(r"\a"),
                    0x08 => text.push_str(r"\b"),
                    _ => text.extend(byte.escape_ascii().map(char::from)),
                }
            }
            room = room.saturating_sub(word.len() + 1);
            if room == 0 {
                return each(&(text + "..."));
            }
            each(&text);
        }
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.frame.len() + self.sender.name.len()
    }
}

/// An entry, and the monitors whose filters it passes.
pub struct Delivery(Arc<MonitorEntry>, Vec<Arc<Queue>>);

struct Queue {
    filter: Filter,
    max_bytes: usize,
    /// `None` once it has overflowed.
    backlog: Mutex<Option<Backlog>>,
    /// Called when it ceases to be empty, and when it overflows.
    wake: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct Backlog {
    entries: VecDeque<Arc<MonitorEntry>>,
    bytes: usize,
}

#[derive(Default)]
pub struct Monitors {
    is_on: AtomicBool,
    queues: RwLock<Vec<Arc<Queue>>>,
    pub script_calls: ScriptCalls,
}

impl Monitors {
    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// Sees every request that is read after this returns. Its queue may pass `max_bytes` by one of them.
    pub fn open(
        self: &Arc<Self>,
        filter: Filter,
        max_bytes: usize,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Monitor {
        let backlog = Mutex::new(Some(Backlog::default()));
        let queue = Arc::new(Queue { filter, max_bytes, backlog, wake: Box::new(wake) });
        let mut queues = self.queues.write();
        queues.push(queue.clone());
        self.is_on.store(true, Ordering::SeqCst);
        Monitor { monitors: self.clone(), queue }
    }

    /// Finds the monitors that want a request, and makes its entry only if there are any. `args` must suit
    /// `command`.
    pub fn address(
        &self,
        user: &str,
        command: &Command,
        args: Args,
        entry: impl FnOnce() -> MonitorEntry,
    ) -> Option<Delivery> {
        let wants = |queue: &&Arc<Queue>| queue.filter.passes(user, command, args);
        let queues: Vec<_> = self.queues.read().iter().filter(wants).cloned().collect();
        (!queues.is_empty()).then(|| Delivery(Arc::new(entry()), queues))
    }

    pub fn deliver(&self, Delivery(entry, queues): Delivery) {
        for queue in queues {
            let mut backlog = queue.backlog.lock();
            let Some(Backlog { entries, bytes }) = &mut *backlog else { continue };
            let (was_empty, is_full) = (entries.is_empty(), *bytes > queue.max_bytes);
            *bytes += entry.size();
            entries.push_back(entry.clone());
            let dropped = backlog.take_if(|_| is_full);
            drop(backlog);
            if dropped.is_some() {
                self.close(&queue);
            }
            if was_empty || is_full {
                (queue.wake)();
            }
        }
    }

    fn close(&self, queue: &Arc<Queue>) {
        let mut queues = self.queues.write();
        queues.retain(|other| !Arc::ptr_eq(other, queue));
        if queues.is_empty() {
            self.is_on.store(false, Ordering::SeqCst);
            self.script_calls.stop();
        }
    }
}

/// One monitor's end of its queue. Dropping it ends the monitor.
pub struct Monitor {
    monitors: Arc<Monitors>,
    queue: Arc<Queue>,
}

impl Monitor {
    /// The oldest entries, or `None` if it has fallen too far behind. It is woken again only once it has
    /// taken all.
    pub fn take(&self, most: usize) -> Option<Vec<Arc<MonitorEntry>>> {
        let mut backlog = self.queue.backlog.lock();
        let Backlog { entries, bytes } = backlog.as_mut()?;
        let taken = entries.drain(..most.min(entries.len()));
        Some(taken.inspect(|entry| *bytes -= entry.size()).collect())
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.monitors.close(&self.queue);
    }
}
