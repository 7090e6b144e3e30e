//! JSON messages and file descriptors over a unix socket, between two processes of one user.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::Interest;
use tokio::net::UnixStream;

use crate::net::frame;

/// Well over the scripts and samples that a process keeps, once encoded.
const MAX_MESSAGE_BYTES: usize = 256 << 20;
const ONE_DESCRIPTOR: usize = rustix::cmsg_space!(ScmRights(1));

/// Reads are never buffered: a read that ran past a message would drop the descriptor behind it.
pub struct Channel(UnixStream);

impl Channel {
    /// Refuses a peer of another user, who would get or forge the sockets that clients trust.
    pub fn new(stream: UnixStream) -> Result<Channel> {
        let (peer, own) = (stream.peer_cred()?.uid(), rustix::process::geteuid().as_raw());
        ensure!(
            peer == own,
            "the other process runs as user {peer} and this one as {own}; they must be the same"
        );
        Ok(Channel(stream))
    }

    pub async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        Ok(frame::write(&mut self.0, &serde_json::to_vec(message)?).await?)
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let json = frame::read(&mut self.0, MAX_MESSAGE_BYTES, None).await?;
        serde_json::from_slice(&json)
            .context("the other process sent a message that this version cannot read")
    }

    pub async fn send_descriptor(&mut self, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        let send = || {
            let (mut space, descriptors) = ([MaybeUninit::uninit(); ONE_DESCRIPTOR], [descriptor]);
            let mut ancillary = SendAncillaryBuffer::new(&mut space);
            ancillary.push(SendAncillaryMessage::ScmRights(&descriptors));
            // A descriptor can only travel with some data.
            sendmsg(&self.0, &[IoSlice::new(&[0])], &mut ancillary, SendFlags::empty())?;
            Ok(())
        };
        self.0.async_io(Interest::WRITABLE, send).await
    }

    pub async fn receive_descriptor(&mut self) -> Result<OwnedFd> {
        let receive = || {
            let mut space = [MaybeUninit::uninit(); ONE_DESCRIPTOR];
            let mut ancillary = RecvAncillaryBuffer::new(&mut space);
            recvmsg(&self.0, &mut [IoSliceMut::new(&mut [0])], &mut ancillary, RecvFlags::empty())?;
            Ok(ancillary.drain().find_map(|message| match message {
                RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
                _ => None,
            }))
        };
        let received = self.0.async_io(Interest::READABLE, receive).await?;
        let descriptor = received.context("a descriptor did not arrive")?;
        fcntl_setfd(&descriptor, FdFlags::CLOEXEC)?;
        Ok(descriptor)
    }

    /// Waits until the other process has closed its end, as it does at the latest by exiting.
    pub async fn closed(&mut self) {
        let _ = tokio::io::copy(&mut self.0, &mut tokio::io::sink()).await;
    }
}
