//! What the leader asks of the command line that has the files.
//!
//! The command line keeps one unused channel open to the operation, since nobody can dial it. On a
//! channel the leader sends one [`Call`], the command line sends one [`Answer`], and the leader closes it.

use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::manifest::Manifest;
use crate::control::state::export::TopologyDocument;
use crate::net::frame;

/// For HTTP's `Upgrade`. Raise the number with any change here that the other end would misread.
pub const PROTOCOL: &str = "keyway-files/1";
/// Room for the manifest of a topology whose pins fill a config file.
const MAX_FRAME_BYTES: usize = 64 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    /// The channel stays open as long as the operation runs, so that each side notices when the other stops.
    Attend,
    /// The file's bytes follow in frames, of which the last is empty. Answers its [`Checksum`](super::Checksum).
    Receive { file: String },
    /// Starts an empty server for a backup. Answers its number. It runs until the channel closes.
    Start { file: String },
    /// Has a server write its file. Answers that file's [`Checksum`](super::Checksum).
    Save { server: u64 },
    /// Makes the backup whole.
    Seal { manifest: Box<Manifest> },
    /// Answers the [`Contents`] of a restore.
    List,
    /// As `Start`, for a server that has read one file of a restore.
    Load { file: String },
    /// After the answer, the channel is a connection to the server.
    Connect { server: u64 },
}

/// An error says what happened and what to do.
pub type Answer<T> = Result<T, String>;

/// What is to be restored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Contents {
    pub files: Vec<String>,
    /// Of a backup. It has a shard for each file, in their order.
    pub topology: Option<TopologyDocument>,
    /// The same for the same files.
    pub sha256: String,
    /// Whether the machine has the memory for a server for each file. If not, they take turns.
    pub fit_together: bool,
}

pub async fn read_frame(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    frame::read(stream, MAX_FRAME_BYTES, None).await
}

pub async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    frame::write(stream, &serde_json::to_vec(message)?).await
}

pub async fn receive<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    Ok(serde_json::from_slice(&read_frame(stream).await?)?)
}

/// Returns once the other end has closed the channel, or has said more than it should.
pub async fn closed(stream: &mut (impl AsyncRead + Unpin)) {
    let _ = stream.read_u8().await;
}
