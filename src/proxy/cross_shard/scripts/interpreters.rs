//! One worker's pool of Lua interpreters. A program checks one out, and the worker reads and writes its
//! socket.

use std::io::{self, IoSlice};
use std::rc::Rc;
use std::time::Duration;

use crate::lua::{Channel, Message};
use crate::proxy::cross_shard::task::Task;
use crate::proxy::handle::{Arena, InterpreterHandle, OfInterpreter};
use crate::proxy::network::{Network, Peer, Socket};
use crate::proxy::time::Timestamp;

const MAX_IDLE: usize = 4;
const IDLE_FOR: Duration = Duration::from_secs(60);
const READ_SIZE: usize = 64 << 10;

pub struct Interpreters {
    all: Arena<OfInterpreter, Interpreter>,
    /// Those to start, to write to or to end.
    due: Vec<InterpreterHandle>,
    buffer: Vec<u8>,
}

struct Interpreter {
    /// It serves only this user, so that a script which breaks out of Lua sees nothing of another's.
    user: String,
    channel: Channel,
    is_started: bool,
    /// Why it serves no more.
    end: Option<String>,
    holder: Option<Rc<Task>>,
    message: Option<Message>,
    returned: Timestamp,
}

impl Default for Interpreters {
    fn default() -> Self {
        Interpreters { all: Arena::new(), due: Vec::new(), buffer: Vec::new() }
    }
}

impl Interpreters {
    #[inline]
    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn flush(&mut self, network: &mut impl Network) {
        while let Some(handle) = self.due.pop() {
            self.transfer(network, handle);
        }
    }

    /// Writes and reads what it can, and wakes the holder if there is news.
    pub fn transfer(&mut self, network: &mut impl Network, handle: InterpreterHandle) {
        let Some(interpreter) = self.all.get_mut(handle) else { return };
        if interpreter.end.is_none() {
            let outcome = interpreter.transfer(network, handle, &mut self.buffer);
            interpreter.end = outcome.err().map(|error| error.to_string());
        }
        if interpreter.end.is_some() {
            network.close(Peer::Interpreter(handle));
        }
        match &interpreter.holder {
            Some(task) if interpreter.has_news() => task.wake(),
            None if interpreter.end.is_some() => _ = self.all.remove(handle),
            _ => {}
        }
    }

    /// Ends those that have been idle for long, and the longest idle beyond the limit.
    pub fn retire_idle(&mut self, now: Timestamp) {
        let mut idle = self.all.select(Interpreter::is_idle);
        idle.sort_by_key(|&handle| std::cmp::Reverse(self.all[handle].returned));
        for (rank, handle) in idle.into_iter().enumerate() {
            if rank >= MAX_IDLE || now - self.all[handle].returned >= IDLE_FOR {
                self.retire(handle);
            }
        }
    }

    fn retire(&mut self, handle: InterpreterHandle) {
        self.all[handle].end.get_or_insert_default();
        self.due.push(handle);
    }
}

impl Interpreter {
    fn is_idle(&self) -> bool {
        self.holder.is_none() && self.end.is_none()
    }

    fn has_news(&self) -> bool {
        self.message.is_some() || self.end.is_some()
    }

    fn transfer(
        &mut self,
        network: &mut impl Network,
        handle: InterpreterHandle,
        buffer: &mut Vec<u8>,
    ) -> io::Result<()> {
        if !std::mem::replace(&mut self.is_started, true) {
            network.start_interpreter(handle)?;
        }
        let socket = network.socket(Peer::Interpreter(handle)).ok_or(io::ErrorKind::NotConnected)?;
        while !self.channel.unwritten().is_empty()
            && let count @ 1.. = socket.write(&[IoSlice::new(self.channel.unwritten())])?
        {
            self.channel.wrote(count);
        }
        socket.flush(!self.channel.unwritten().is_empty())?;
        while socket.is_readable() {
            buffer.clear();
            buffer.reserve(READ_SIZE);
            socket.read(buffer)?;
            if !buffer.is_empty() {
                self.message = self.channel.receive(buffer).map_err(io::Error::other)?;
            }
        }
        Ok(())
    }
}

/// An interpreter, for one task alone. If it is dropped in the middle of a script, the interpreter is killed.
pub struct Checkout {
    task: Rc<Task>,
    handle: InterpreterHandle,
}

impl Checkout {
    pub fn new(task: &Rc<Task>, user: &str) -> Checkout {
        let all = &mut task.environment.interpreters.borrow_mut().all;
        let idle = all.iter().find(|(_, it)| it.is_idle() && it.user == user).map(|(handle, _)| handle);
        let handle = idle.unwrap_or_else(|| {
            all.insert(Interpreter {
                user: user.to_owned(),
                channel: Channel::default(),
                is_started: false,
                end: None,
                holder: None,
                message: None,
                returned: task.now(),
            })
        });
        all[handle].holder = Some(task.clone());
        Checkout { task: task.clone(), handle }
    }

    pub fn send(&self, write: impl FnOnce(&mut Channel)) {
        let interpreters = &mut *self.task.environment.interpreters.borrow_mut();
        write(&mut interpreters.all[self.handle].channel);
        interpreters.due.push(self.handle);
    }

    /// `None` if the interpreter has said nothing by the deadline. An error tells why it is gone.
    pub async fn receive(&self, deadline: Timestamp) -> Result<Option<Message>, String> {
        let interpreters = &self.task.environment.interpreters;
        self.task.until(Some(deadline), || interpreters.borrow().all[self.handle].has_news()).await;
        let interpreter = &mut interpreters.borrow_mut().all[self.handle];
        interpreter.end.clone().map_or_else(|| Ok(interpreter.message.take()), Err)
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        let interpreters = &mut *self.task.environment.interpreters.borrow_mut();
        let interpreter = &mut interpreters.all[self.handle];
        (interpreter.holder, interpreter.message, interpreter.returned) = (None, None, self.task.now());
        if interpreter.end.is_some() || !interpreter.channel.is_reusable() {
            interpreters.retire(self.handle);
        } else if interpreters.all.len() > MAX_IDLE {
            interpreters.retire_idle(self.task.now());
        }
    }
}
