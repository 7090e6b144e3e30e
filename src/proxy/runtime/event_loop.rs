//! One worker's thread. Each pass reads all that is ready, and only then writes each socket, once.

use std::time::{Duration, Instant};

use mio::{Events, Poll};
use socket2::Socket;

use super::burst::{Bursts, Polled};
use super::sockets::Sockets;
use crate::proxy::client::Origin;
use crate::proxy::network::Peer;
use crate::proxy::shared::{Mailbox, Permit};
use crate::proxy::time::Timestamp;
use crate::proxy::worker::Worker;

const EVENTS: usize = 1024;

/// What the rest of the runtime tells a worker's thread.
pub enum Order {
    Serve { id: u64, socket: Socket, origin: Origin, permit: Permit },
    Drain,
}

pub struct EventLoop {
    worker: Worker,
    sockets: Sockets,
    poll: Poll,
    started: Instant,
}

impl EventLoop {
    pub fn new(worker: Worker, sockets: Sockets, poll: Poll, started: Instant) -> EventLoop {
        EventLoop { worker, sockets, poll, started }
    }

    pub fn run(mut self, orders: &Mailbox<Order>) {
        let (mut events, mut bursts) = (Events::with_capacity(EVENTS), Bursts::default());
        let started = self.started;
        let clock = || Timestamp::START + started.elapsed();
        loop {
            self.worker.begin_pass(&mut self.sockets, clock());
            if let Some(orders) = orders.receive() {
                orders.into_iter().for_each(|order| self.obey(order));
            }
            let mut ready_clients = 0;
            for event in &events {
                if let Some(peer) = self.sockets.note(event) {
                    ready_clients += usize::from(matches!(peer, Peer::Client(_)));
                    self.worker.handle_ready(&mut self.sockets, peer);
                }
            }
            let polled = Polled {
                ready: ready_clients,
                clients: self.worker.clients(),
                expects_more: self.worker.expects_requests(),
            };
            let timeout = if bursts.continues(polled, clock) {
                self.worker.write_whole_replies(&mut self.sockets);
                Duration::ZERO
            } else {
                self.worker.end_pass(&mut self.sockets);
                if self.worker.has_drained() {
                    return;
                }
                self.worker.timeout()
            };
            // An interruption brings no events, and nothing else makes a poll fail.
            let _ = self.poll.poll(&mut events, Some(timeout));
        }
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Serve { id, socket, origin, permit } => {
                self.worker.handle_client(id, origin, |client, settings| {
                    self.sockets.accept(client, socket, permit, settings.client_tls.clone())
                })
            }
            Order::Drain => self.worker.drain(&mut self.sockets),
        }
    }
}
