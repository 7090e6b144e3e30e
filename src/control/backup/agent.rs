//! The command line of a backup or a restore, as the leader sees it.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, mpsc};
use tokio::time::timeout;

use super::protocol::{self, Answer, Call};
use crate::control::copy::fault::Fault;
use crate::control::copy::masters::Masters;
use crate::control::error::ControlError;
use crate::net::{Connection, Stream, frame};
use crate::store::OperationId;

/// For opening a channel, for taking a part of a file, and for each reply of a temporary server.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Where the channels of the running operations arrive. Clones share them.
#[derive(Clone, Default)]
pub struct Agents(Arc<parking_lot::Mutex<HashMap<OperationId, Arrivals>>>);

type Arrivals = mpsc::Sender<Box<dyn Stream>>;

impl Agents {
    pub(super) fn expect(&self, id: OperationId) -> Agent {
        let (sender, channels) = mpsc::channel(1);
        let mut senders = self.0.lock();
        senders.retain(|_, sender| !sender.is_closed());
        senders.insert(id, sender);
        Agent(Arc::new(Mutex::new(channels)))
    }

    /// Returns what passes a new channel to the operation.
    pub fn admit(&self, id: OperationId) -> Result<impl FnOnce(Box<dyn Stream>) + use<>, ControlError> {
        let sender = self.0.lock().get(&id).cloned().and_then(|sender| sender.try_reserve_owned().ok());
        let permit = sender.ok_or_else(|| {
            ControlError::Conflict(format!("operation {id} is no backup or restore that awaits a channel"))
        })?;
        Ok(move |channel| drop(permit.send(channel)))
    }
}

#[derive(Clone)]
pub struct Agent(Arc<Mutex<mpsc::Receiver<Box<dyn Stream>>>>);

/// A call that is under way, or whose effect lasts until this is dropped.
pub struct Channel(Box<dyn Stream>);

/// A server on the agent's machine. It stops when this is dropped.
pub struct TemporaryServer {
    pub number: u64,
    /// The shards' masters, and this server beside them.
    pub masters: Masters,
    _running: Channel,
}

impl Agent {
    pub async fn begin(&self, call: &Call) -> Result<Channel, Fault> {
        let unused = timeout(TIMEOUT, self.0.lock().await.recv()).await.ok().flatten();
        let mut stream = unused.ok_or_else(|| gone(io::ErrorKind::TimedOut.into()))?;
        protocol::send(&mut stream, call).await.map_err(gone)?;
        Ok(Channel(stream))
    }

    pub async fn call<T: DeserializeOwned>(&self, call: &Call) -> Result<T, Fault> {
        self.begin(call).await?.answer().await
    }

    /// Runs `work`, and drops it as soon as the agent has gone.
    pub async fn while_connected<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let mut channel = self.begin(&Call::Attend).await?;
        channel.answer::<()>().await?;
        tokio::select! {
            biased;
            result = work => result,
            () = protocol::closed(&mut channel.0) => Err(gone(io::ErrorKind::UnexpectedEof.into())),
        }
    }

    /// `call` is the `Start` or the `Load` of `file`.
    pub async fn start_server(
        &self,
        masters: &Masters,
        file: &str,
        call: &Call,
    ) -> Result<TemporaryServer, Fault> {
        let mut channel = self.begin(call).await?;
        let (number, agent) = (channel.answer().await?, self.clone());
        let masters = masters.with_temporary(file, Box::new(move || agent.clone().connect(number).boxed()));
        Ok(TemporaryServer { number, masters, _running: channel })
    }

    async fn connect(self, server: u64) -> Result<Connection, Fault> {
        let mut channel = self.begin(&Call::Connect { server }).await?;
        channel.answer::<()>().await?;
        Ok(Connection::over(channel.0, TIMEOUT))
    }
}

impl Channel {
    /// An empty `part` ends the file.
    pub async fn send(&mut self, part: &[u8]) -> Result<(), Fault> {
        let sent = timeout(TIMEOUT, frame::write(&mut self.0, part)).await;
        sent.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(gone)
    }

    /// It may take any time, since a large file may have to be read or written first.
    pub async fn answer<T: DeserializeOwned>(&mut self) -> Result<T, Fault> {
        protocol::receive::<Answer<T>>(&mut self.0).await.map_err(gone)?.map_err(Fault::Fatal)
    }
}

fn gone(error: io::Error) -> Fault {
    let what = match error.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => "has stopped".to_owned(),
        _ => format!("does not answer ({error})"),
    };
    Fault::Fatal(format!("the `keyway backup` or `keyway restore` that has the files {what}; run it again"))
}
