//! A queue into one worker's thread, which costs that thread no lock while it is empty.

use std::mem;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

use parking_lot::Mutex;

pub struct Mailbox<T> {
    messages: Mutex<Vec<T>>,
    has_mail: AtomicBool,
    waker: Waker,
}

impl<T> Mailbox<T> {
    pub fn new(waker: Waker) -> Self {
        Mailbox { messages: Mutex::default(), has_mail: false.into(), waker }
    }

    pub fn send(&self, message: T) {
        self.messages.lock().push(message);
        if !self.has_mail.swap(true, Ordering::AcqRel) {
            self.waker.wake_by_ref();
        }
    }

    #[inline]
    pub fn receive(&self) -> Option<Vec<T>> {
        let has_mail = self.has_mail.load(Ordering::Acquire) && self.has_mail.swap(false, Ordering::AcqRel);
        has_mail.then(|| mem::take(&mut *self.messages.lock()))
    }
}
