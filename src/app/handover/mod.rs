//! The restart without a failed request: a new process takes the place of a running one.
//!
//! | step | old process | new process |
//! | --- | --- | --- |
//! | 1 | | connects to the upgrade socket, sends `Hello` |
//! | 2 | pauses control, sends an `Offer` and its descriptors | |
//! | 3 | | serves on the same sockets with control paused, sends `Ready` |
//! | 4 | sends `Confirm`, drains, exits | |
//! | 5 | | sees the channel close, resumes control |
//!
//! Until step 4 the old process can carry on as if nothing had happened. The listening sockets
//! never close, so no connection is refused. And since neither process changes the topology while
//! both serve, they route alike.

mod channel;
mod memory;
mod to_fleet;
mod upgrade_socket;

use std::os::fd::BorrowedFd;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::sockets::Inherited;
use crate::hub::Hub;
use channel::Channel;
use memory::Memory;
pub use to_fleet::{FormerFile, STATE_FILE_VARIABLE};
pub use upgrade_socket::UpgradeSocket;

/// The version of this protocol. Upgrades depend on it, so fields may be added but not changed.
const VERSION: u32 = 1;
const HELLO_TIMEOUT: Duration = Duration::from_secs(2);
/// For each step of the other process. Control is paused meanwhile, so this bounds how long a hung
/// successor can block failovers.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct Hello {
    version: u32,
    pid: u32,
}

#[derive(Serialize, Deserialize)]
struct Offer {
    pid: u32,
    /// The names of the descriptors that follow.
    descriptors: Vec<String>,
    memory: Memory,
}

#[derive(Serialize, Deserialize)]
struct Ready {}

#[derive(Serialize, Deserialize)]
struct Confirm {}

/// The new process, as the old one sees it. Dropping this tells it that the old one serves no more.
pub struct Successor {
    pub pid: u32,
    channel: Channel,
}

impl Successor {
    pub async fn handshake(stream: UnixStream) -> Result<Successor> {
        let mut channel = Channel::new(stream)?;
        let hello: Hello = timeout(HELLO_TIMEOUT, channel.receive()).await.context("it said nothing")??;
        ensure!(hello.version == VERSION, "it hands over by version {}, not {VERSION}", hello.version);
        Ok(Successor { pid: hello.pid, channel })
    }

    /// Succeeds once the successor serves. After an error the caller is still in charge.
    pub async fn hand_over(&mut self, hub: &Hub, descriptors: &[(String, BorrowedFd<'_>)]) -> Result<()> {
        let names = descriptors.iter().map(|(name, _)| name.clone()).collect();
        let offer = Offer { pid: std::process::id(), descriptors: names, memory: Memory::of(hub) };
        with_timeout(async {
            self.channel.send(&offer).await?;
            for (_, descriptor) in descriptors {
                self.channel.send_descriptor(*descriptor).await?;
            }
            self.channel.receive::<Ready>().await
        })
        .await?;
        self.channel.send(&Confirm {}).await
    }
}

/// The old process, as the new one sees it. Dropping this before [`Predecessor::take_over`] leaves
/// the old one in charge.
pub struct Predecessor {
    pub pid: u32,
    channel: Channel,
}

impl Predecessor {
    /// Asks for the descriptors, and puts what the old process remembers into `hub`.
    pub async fn ask(stream: UnixStream, hub: &Hub) -> Result<(Predecessor, Inherited)> {
        let mut channel = Channel::new(stream)?;
        with_timeout(async move {
            channel.send(&Hello { version: VERSION, pid: std::process::id() }).await?;
            let offer: Offer = channel.receive().await?;
            let mut inherited = Inherited::default();
            for name in offer.descriptors {
                inherited.0.push((name, channel.receive_descriptor().await?));
            }
            offer.memory.restore(hub);
            Ok((Predecessor { pid: offer.pid, channel }, inherited))
        })
        .await
    }

    /// Says that this process serves. After an error the old one may have resumed control.
    pub async fn take_over(&mut self) -> Result<()> {
        self.channel.send(&Ready {}).await?;
        // No timeout: the old process may be about to agree, and if both gave up nobody would serve.
        self.channel.receive::<Confirm>().await.map(drop)
    }

    /// Waits until the old process has drained.
    pub async fn gone(&mut self) {
        self.channel.closed().await;
    }
}

async fn with_timeout<T>(step: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = timeout(STEP_TIMEOUT, step).await.ok();
    outcome.with_context(|| format!("the other process did not answer within {STEP_TIMEOUT:?}"))?
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(offer: &[u8], hub: impl FnOnce() -> std::sync::Arc<crate::hub::Hub>) {
    if let Ok(Offer { memory, .. }) = serde_json::from_slice(offer) {
        memory.restore(&hub());
    }
}
