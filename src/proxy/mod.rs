//! The data path: one event loop per worker thread, each with its own clients and links to nodes.
//!
//! `serve` is a request's way from client to node and back, and `commands` is what particular
//! commands do on that way. Both act on the `state` of one worker, with the help of pure `rules`
//! and of the buffers in `io`.

mod acceptor;
mod commands;
mod io;
mod rules;
mod serve;
mod shared;
mod state;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use mio::{Poll, Waker};

use crate::hub::Hub;
use crate::net::Listener;
use acceptor::Acceptor;
use shared::{Crew, Letter};
use state::{Source, Ticket, Worker};

/// The running workers.
pub struct Proxy {
    crew: Arc<Crew<Ticket>>,
    acceptor: Acceptor,
    workers: Vec<JoinHandle<()>>,
}

impl Proxy {
    /// Starts the workers and accepts clients. `hub` must have a view.
    pub fn start(hub: &Arc<Hub>, listeners: Vec<Listener>) -> std::io::Result<Proxy> {
        let view = hub.view().ok_or_else(|| std::io::Error::other("control has published no view"))?;
        let mut polls = Vec::new();
        for _ in 0..hub.settings().config.workers {
            let poll = Poll::new()?;
            polls.push((Arc::new(Waker::new(poll.registry(), Source::Waker.token())?), poll));
        }
        let crew = Arc::new(Crew::new(polls.iter().map(|(waker, _)| waker.clone())));
        let mut workers = Vec::new();
        for (waker, poll) in polls {
            let (number, hub, crew, view) = (hub.enlist(waker), hub.clone(), crew.clone(), view.clone());
            let thread = thread::Builder::new().name(format!("worker-{number}"));
            workers.push(thread.spawn(move || Worker::new(number, hub, crew, view, poll).run())?);
        }
        Ok(Proxy { acceptor: Acceptor::start(hub.clone(), crew.clone(), listeners)?, crew, workers })
    }

    /// Stops accepting, answers what was received and closes each connection between requests.
    /// Returns once all are closed, after `drain` at the latest.
    pub async fn drain(self) {
        let stop = move || {
            self.acceptor.stop();
            (0..self.crew.size()).for_each(|worker| self.crew.send(worker, Letter::Drain));
            self.workers.into_iter().for_each(|worker| drop(worker.join()));
        };
        // A thread that panicked has said so itself.
        let _ = tokio::task::spawn_blocking(stop).await;
    }
}
