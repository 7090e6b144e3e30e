//! This worker's clients that block in keyway, and what wakes them.
//!
//! A waiter reads its keys on a link with `CLIENT TRACKING`, so the node says when one changes, whoever changes it.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use foldhash::HashMap;

use super::task::{Environment, Task};
use crate::proxy::shared::{Message, Place};
use crate::resp::{bulk, elements};

#[derive(Default)]
pub struct Wakeups {
    waiters: HashMap<u64, Rc<Waiter>>,
}

pub struct Waiter {
    task: Rc<Task>,
    pub place: Place,
    pub db: u32,
    pub keys: Vec<Bytes>,
    /// One of its keys may have something for it.
    pub is_signalled: Cell<bool>,
}

/// A waiter's place in the queues of its keys. Dropping it passes the turn on.
pub struct QueueEntry(pub Rc<Waiter>);

impl QueueEntry {
    pub fn join(task: &Rc<Task>, place: Place, db: u32, keys: Vec<Bytes>) -> QueueEntry {
        task.environment.shared.waiters.join(place, db, &keys);
        let waiter = Rc::new(Waiter { task: task.clone(), place, db, keys, is_signalled: false.into() });
        task.environment.wakeups.borrow_mut().waiters.insert(place.serial, waiter.clone());
        QueueEntry(waiter)
    }
}

impl Drop for QueueEntry {
    fn drop(&mut self) {
        let Waiter { task, place, db, keys, .. } = &*self.0;
        let environment = &task.environment;
        environment.wakeups.borrow_mut().waiters.remove(&place.serial);
        for next in environment.shared.waiters.leave(*place, *db, keys) {
            match next.worker == environment.worker {
                true => environment.wakeups.borrow().signal(next.serial),
                false => environment.shared.mailbox(next.worker).send(Message::Signal(next.serial)),
            }
        }
    }
}

impl Wakeups {
    #[inline]
    pub fn len(&self) -> usize {
        self.waiters.len()
    }

    pub fn signal(&self, serial: u64) {
        if let Some(waiter) = self.waiters.get(&serial) {
            waiter.is_signalled.set(true);
            waiter.task.wake();
        }
    }

    pub fn signal_all(&self) {
        self.waiters.keys().for_each(|&serial| self.signal(serial));
    }

    /// Without a list of keys, as after a flush, any key may have changed.
    pub fn take_invalidation(&self, environment: &Environment, push: Option<&[u8]>) {
        let Some(keys) = push.and_then(|push| elements(elements(push)?.nth(1)?)) else {
            return self.signal_all();
        };
        for name in keys.filter_map(bulk) {
            // A waiter of another worker has its own link to hear this on.
            environment.shared.waiters.in_turn(name).into_iter().for_each(|place| self.signal(place.serial));
        }
    }
}
