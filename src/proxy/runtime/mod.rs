//! Runs the core on threads and real sockets. It makes all of the data path's system calls.

mod acceptor;
mod burst;
mod event_loop;
mod sockets;
mod stream;

use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use mio::Poll;

use super::shared::{Mailbox, Shared};
use super::worker::Worker;
use crate::hub::Hub;
use crate::net::Listener;
use acceptor::Acceptor;
use event_loop::{EventLoop, Order};
use sockets::Sockets;

/// The running workers.
pub struct Proxy {
    acceptor: Acceptor,
    orders: Arc<[Mailbox<Order>]>,
    threads: Vec<JoinHandle<()>>,
}

impl Proxy {
    /// Starts the workers and accepts clients. `hub` must have a view.
    pub fn start(hub: &Arc<Hub>, listeners: Vec<Listener>) -> io::Result<Proxy> {
        let view = hub.view().ok_or_else(|| io::Error::other("control has published no view"))?;
        let (mut polls, mut wakers) = (Vec::new(), Vec::new());
        for _ in 0..hub.settings().config.workers {
            let poll = Poll::new()?;
            wakers.push(Waker::from(Arc::new(PollWaker(mio::Waker::new(poll.registry(), sockets::WAKER)?))));
            polls.push(poll);
        }
        let shared = Arc::new(Shared::new(&wakers, wall_clock));
        let orders: Arc<[_]> = wakers.iter().cloned().map(Mailbox::new).collect();
        let (started, mut threads) = (Instant::now(), Vec::new());
        for (poll, waker) in polls.into_iter().zip(wakers) {
            let (number, registry) = (hub.register_worker(waker), poll.registry().try_clone()?);
            let (hub, shared, orders, view) = (hub.clone(), shared.clone(), orders.clone(), view.clone());
            threads.push(thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                let worker = Worker::new(number, &hub, shared, view);
                EventLoop::new(worker, Sockets::new(registry), poll, started).run(&orders[number]);
            })?);
        }
        Ok(Proxy {
            acceptor: Acceptor::start(hub.clone(), shared, orders.clone(), listeners)?,
            orders,
            threads,
        })
    }

    /// Stops accepting, answers what was received and closes each connection between requests.
    /// Returns once all are closed, after `drain` at the latest.
    pub async fn drain(self) {
        let stop = move || {
            self.acceptor.stop();
            self.orders.iter().for_each(|worker| worker.send(Order::Drain));
            self.threads.into_iter().for_each(|thread| drop(thread.join()));
        };
        // A thread that panicked has said so itself.
        let _ = tokio::task::spawn_blocking(stop).await;
    }
}

struct PollWaker(mio::Waker);

impl Wake for PollWaker {
    fn wake(self: Arc<Self>) {
        // A failed wake-up only delays the worker until its next tick.
        let _ = self.0.wake();
    }
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
