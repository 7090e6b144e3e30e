//! `max_memory`: when the buffers of all workers' clients together pass it, the largest client is
//! disconnected.
//!
//! Requests pay nothing for the sum. A worker counts anew after some traffic, and at each tick
//! while its share is large enough to matter.

use super::Clients;
use super::connection::{Client, Phase};
use crate::proxy::shared::{Message, Usage};

/// The sum may be wrong by about `max_memory` divided by this.
const PRECISION: usize = 32;
/// Counting visits every client, so it waits for at least this much traffic.
const LEAST_STEP: usize = 256 * 1024;

pub(super) struct Memory {
    step: usize,
    /// How much more may arrive before the next count.
    until_count: usize,
    total: usize,
}

impl Memory {
    pub fn new(limit: usize, workers: usize) -> Memory {
        Memory { step: (limit / PRECISION / workers).max(LEAST_STEP), until_count: 0, total: 0 }
    }

    #[inline(always)]
    pub fn note_growth(&mut self, bytes: usize) {
        self.until_count = self.until_count.saturating_sub(bytes);
    }

    pub fn tick(&mut self) {
        if self.total > self.step {
            self.until_count = 0;
        }
    }
}

impl Client {
    fn memory(&self) -> usize {
        self.input.len() + self.queued_bytes + self.reply_bytes() + self.session.memory()
    }
}

impl<J> Clients<J> {
    #[inline]
    pub fn limit_memory(&mut self) {
        if self.memory.until_count == 0 {
            self.count_memory();
        }
    }

    #[cold]
    pub fn count_memory(&mut self) {
        self.memory.until_count = self.memory.step;
        let limit = self.settings.config.clients.max_memory;
        let mut sizes: Vec<_> = (self.clients.iter())
            .filter(|(_, client)| client.phase != Phase::Dead && client.memory() > 0)
            .map(|(handle, client)| (client.memory(), handle))
            .collect();
        sizes.sort_by_key(|&(size, _)| size);
        self.memory.total = sizes.iter().map(|(size, _)| size).sum();
        loop {
            let usage =
                Usage { total: self.memory.total, largest: sizes.last().map_or(0, |&(size, _)| size) };
            match self.shared.memory.report(self.worker, usage, limit) {
                None => return,
                Some(worker) if worker != self.worker => {
                    return self.shared.mailbox(worker).send(Message::CountMemory);
                }
                Some(_) => {}
            }
            let Some((size, client)) = sizes.pop() else { return };
            self.memory.total -= size;
            let address = self.clients[client].origin.address();
            let cause =
                format!("max_memory: of all clients' {limit} bytes, the client {address} held {size}");
            self.cut_off_for(client, cause);
        }
    }
}
