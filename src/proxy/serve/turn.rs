//! The event loop. A turn reads all that is ready, and only then writes each socket, once.

use std::mem;
use std::time::Duration;

use mio::Events;

use crate::proxy::shared::Letter;
use crate::proxy::state::{Source, Ticket, Worker};

const EVENTS: usize = 1024;

impl Worker {
    pub fn run(mut self) {
        let mut events = Events::with_capacity(EVENTS);
        let mut ticked = self.now;
        self.adopt();
        self.finish_turn();
        while !self.has_drained() {
            let next_tick = ticked + self.tick_interval();
            let patience =
                if self.unread.is_empty() && !self.doze() { next_tick - self.now } else { Duration::ZERO };
            // An interruption brings no events, and nothing else makes a poll fail.
            let _ = self.poll.poll(&mut events, Some(patience));
            self.now = self.clock.now();
            if self.hub.serial() != self.serial {
                self.adopt();
            }
            for letter in self.crew.collect(self.number) {
                self.open(letter);
            }
            let unread = mem::take(&mut self.unread);
            for event in &events {
                let source = Source::of(event.token());
                if let Some(stream) = self.stream_of(source) {
                    stream.note(event);
                    self.read(source);
                }
            }
            unread.into_iter().for_each(|source| self.read(source));
            self.review_gathering();
            if self.now >= next_tick {
                ticked = self.now;
                self.tick();
            }
            self.finish_turn();
        }
        self.hub.retire(self.number);
    }

    #[inline]
    fn read(&mut self, source: Source) {
        match source {
            Source::Waker => {}
            Source::Client(client) => self.read_client(client),
            Source::Link(link) => self.read_link(link),
        }
    }

    fn open(&mut self, letter: Letter<Ticket>) {
        match letter {
            Letter::Client { id, socket } => self.accept(id, socket),
            Letter::Zombie { shard, run_id, client_id } => {
                if let Some(shard) = self.shards.iter().position(|own| own.id == shard) {
                    self.shard_due(shard).bury(run_id, client_id);
                }
            }
            Letter::Query { query, from, claim } => {
                let reply = self.answer_query(&query);
                self.crew.send(from, Letter::Answer { claim, reply });
            }
            Letter::Answer { claim, reply } => self.answer_with(claim, &reply),
            Letter::Drain => self.begin_drain(),
        }
    }

    /// Writes what the turn has queued. Nodes come first, since they have work to do.
    fn finish_turn(&mut self) {
        while !(self.due_shards.is_empty() && self.due_links.is_empty() && self.due_clients.is_empty()) {
            while let Some(shard) = self.due_shards.pop() {
                self.run_errands(shard);
            }
            while let Some(link) = self.due_links.pop() {
                self.flush_link(link);
            }
            let mut next = 0;
            while let Some(&client) = self.due_clients.get(next) {
                self.flush_client(client);
                next += 1;
            }
            self.due_clients.clear();
        }
        if self.settling && self.has_settled() {
            self.settling = false;
            self.hub.settle(self.number, self.serial);
        }
    }

    fn begin_drain(&mut self) {
        self.deadline = Some(self.now + self.config().drain);
        for client in self.clients.keys_where(|_| true) {
            self.client_due(client).stream.assume_readable();
        }
    }

    /// A worker stays while any has clients, since those may have questions for it.
    fn has_drained(&self) -> bool {
        self.deadline.is_some_and(|deadline| self.now >= deadline || self.crew.clients() == 0)
    }
}
