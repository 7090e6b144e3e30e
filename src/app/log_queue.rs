//! Keeps a slow reader of the log from stalling the threads that log.
//!
//! Lines wait in a queue of bounded size, and a thread of its own writes them. `tracing-appender`
//! does not fit: it bounds lines and not bytes, drops the newest, and can block on stdout at the exit.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;

const MAX_QUEUED_BYTES: usize = 1 << 20;

pub struct LogQueue {
    state: Mutex<State>,
    filled: Condvar,
    drained: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct State {
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    /// A line has left the queue and is not yet written.
    is_writing: bool,
    /// Lines that were dropped since the log last said so.
    unreported: u64,
}

impl LogQueue {
    /// Starts the thread that writes to `output`.
    pub fn start(output: impl Write + Send + 'static, dropped: IntCounter) -> io::Result<Arc<LogQueue>> {
        let (filled, drained) = (Condvar::new(), Condvar::new());
        let queue = Arc::new(LogQueue { state: Mutex::default(), filled, drained, dropped });
        let own = queue.clone();
        thread::Builder::new().name("log".to_owned()).spawn(move || own.write_to(output))?;
        Ok(queue)
    }

    /// The oldest lines make room, since the newest say why a process ended.
    pub fn push(&self, line: &[u8]) {
        let mut state = self.state.lock();
        state.bytes += line.len();
        state.lines.push_back(line.to_vec());
        while state.bytes > MAX_QUEUED_BYTES && state.pop().is_some() {
            state.unreported += 1;
            self.dropped.inc();
        }
        self.filled.notify_one();
    }

    /// Waits until every line is written, for at most `timeout`.
    pub fn flush(&self, timeout: Duration) {
        let is_busy = |state: &mut State| state.is_writing || !state.lines.is_empty();
        self.drained.wait_while_for(&mut self.state.lock(), is_busy, timeout);
    }

    fn write_to(&self, mut output: impl Write) {
        loop {
            if output.write_all(&self.next_line()).is_err() {
                self.dropped.inc();
            }
        }
    }

    fn next_line(&self) -> Vec<u8> {
        let mut state = self.state.lock();
        loop {
            if let Some(line) = state.pop() {
                state.is_writing = true;
                return line;
            }
            match std::mem::take(&mut state.unreported) {
                0 => {
                    state.is_writing = false;
                    self.drained.notify_all();
                    self.filled.wait(&mut state);
                }
                count => parking_lot::MutexGuard::unlocked(&mut state, || {
                    tracing::warn!("{count} lines of this log were dropped, as stderr was read too slowly");
                }),
            }
        }
    }
}

impl State {
    fn pop(&mut self) -> Option<Vec<u8>> {
        self.lines.pop_front().inspect(|line| self.bytes -= line.len())
    }
}
