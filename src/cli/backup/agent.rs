//! Answers the leader's calls for one operation.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::StatusCode;
use serde::Serialize;

use super::destination::Destination;
use super::server::{Server, Servers};
use super::source::Source;
use super::{LOST, checksum};
use crate::cli::client::{Client, Refusal, Upgraded};
use crate::control::api::OperationId;
use crate::control::backup::protocol::{self, Answer, Call, PROTOCOL};
use crate::net::splice;

#[expect(clippy::large_enum_variant, reason = "there is only one")]
pub enum Files {
    Backup(Destination),
    Restore(Source),
}

pub struct Agent {
    // Before the files, so that no server writes to a folder that is being cleaned.
    running: RefCell<HashMap<u64, Rc<Server>>>,
    started: Cell<u64>,
    files: Files,
    servers: Servers,
}

impl Agent {
    pub fn new(files: Files, servers: Servers) -> Agent {
        Agent { running: RefCell::default(), started: Cell::new(0), files, servers }
    }

    /// Returns when the operation is ending, for whatever reason.
    pub async fn serve(&self, client: &Client, id: OperationId) -> Result<()> {
        let path = format!("/operations/{id}/channel");
        let mut calls = FuturesUnordered::new();
        let mut next = Box::pin(next_call(client, &path));
        loop {
            tokio::select! {
                call = &mut next => {
                    let Some((call, channel)) = call? else { return Ok(()) };
                    calls.push(async {
                        let is_last = matches!(call, Call::Attend);
                        self.handle(call, channel).await;
                        is_last
                    });
                    next = Box::pin(next_call(client, &path));
                }
                Some(has_ended) = calls.next() => if has_ended {
                    return Ok(());
                },
            }
        }
    }

    /// What fails here is the leader's to report, by the answer or by the broken channel.
    async fn handle(&self, call: Call, mut channel: Upgraded) {
        let channel = &mut channel;
        match (call, &self.files) {
            (Call::Attend, _) => conclude(channel, Ok(())).await,
            (Call::Receive { file }, Files::Backup(destination)) => {
                let received = destination.receive(&file, channel).await;
                conclude(channel, received).await;
            }
            (Call::Start { file }, Files::Backup(destination)) => {
                self.keep(channel, async { self.servers.start(&destination.path_of(&file)?).await }).await;
            }
            (Call::Save { server }, Files::Backup(_)) => {
                let saving = async {
                    let server = self.server(server)?;
                    server.save().await?;
                    checksum::of_file(server.file.clone()).await
                };
                conclude(channel, saving.await).await;
            }
            (Call::Seal { manifest }, Files::Backup(destination)) => {
                conclude(channel, destination.seal(&manifest)).await;
            }
            (Call::List, Files::Restore(source)) => conclude(channel, Ok(&source.contents)).await,
            (Call::Load { file }, Files::Restore(source)) => {
                self.keep(channel, async { self.servers.load(source.path_of(&file)?).await }).await;
            }
            (Call::Connect { server }, _) => match async { self.server(server)?.connect().await }.await {
                Ok(mut server) => {
                    answer(channel, Ok(())).await;
                    let _ = splice(channel, &mut server).await;
                }
                Err(error) => conclude::<()>(channel, Err(error)).await,
            },
            _ => {
                let problem = "the proxy has mixed up a backup and a restore; is it another version?";
                conclude::<()>(channel, Err(anyhow::Error::msg(problem))).await
            }
        }
    }

    /// Runs a server until its channel closes.
    async fn keep(&self, channel: &mut Upgraded, starting: impl Future<Output = Result<Server>>) {
        let number = self.started.replace(self.started.get() + 1);
        let started = starting.await.map(|server| self.running.borrow_mut().insert(number, Rc::new(server)));
        conclude(channel, started.map(|_| number)).await;
        self.running.borrow_mut().remove(&number);
    }

    fn server(&self, number: u64) -> Result<Rc<Server>> {
        self.running.borrow().get(&number).cloned().context("the temporary server has stopped")
    }
}

/// Opens a channel and waits until the leader uses it. `None` if the operation has no more use for any.
async fn next_call(client: &Client, path: &str) -> Result<Option<(Call, Upgraded)>> {
    loop {
        let mut channel = match client.upgrade(path, PROTOCOL).await {
            Err(error)
                if error.downcast_ref().is_some_and(|it: &Refusal| it.status == StatusCode::CONFLICT) =>
            {
                return Ok(None);
            }
            opened => opened.context(LOST)?,
        };
        match protocol::receive(&mut channel).await {
            Ok(call) => return Ok(Some((call, channel))),
            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                bail!("cannot read the proxy's call ({error}); is it another version?")
            }
            // The leader took the channel and closed it unused, so another is opened.
            Err(_) => {}
        }
    }
}

async fn answer<T: Serialize>(channel: &mut Upgraded, result: Result<T>) {
    let answer: Answer<T> = result.map_err(|error| format!("{error:#}"));
    let _ = protocol::send(channel, &answer).await;
}

/// Answers, and leaves the closing to the leader: this end closes with a reset, which could lose the answer.
async fn conclude<T: Serialize>(channel: &mut Upgraded, result: Result<T>) {
    answer(channel, result).await;
    protocol::closed(channel).await;
}
