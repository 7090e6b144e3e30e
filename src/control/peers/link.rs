//! One link between two proxies: its handshake, and the batches that it carries from then on.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use http_body_util::Full;
use hyper::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::wire;
use crate::hub::Hub;
use crate::hub::locks::Locks;
use crate::journal::Owner;
use crate::net::http::HttpClient;
use crate::store::Peer;

/// What an admin connection is upgraded to. Another version of the messages needs another name.
pub const LOCKS_PROTOCOL: &str = "keyway-locks-1";

const HEARTBEAT: Duration = Duration::from_millis(500);
/// A link on which nothing arrives for this long is broken. It also bounds the handshake.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_HELLO_BYTES: usize = 4096;
/// A claim can have all the keys of the largest request. Memory is taken only as the bytes arrive.
const MAX_FRAME_BYTES: usize = 2 << 30;
const BUFFER: usize = 16 << 10;
/// A frame of this one byte says that its sender serves no more, and never will.
const GOODBYE: &[u8] = &[u8::MAX];

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub deployment: String,
    pub proxy: String,
    pub owner: Owner,
}

/// What a link is used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// It only shows that the two reach each other.
    Waiting,
    Carrying,
    Leaving,
}

pub struct Link {
    pub peer: Hello,
    /// The name that this proxy gave.
    pub own: Owner,
    reader: Reader,
    writer: WriteHalf<Box<dyn Duplex>>,
}

impl Link {
    /// Dials a listed proxy's admin listener.
    pub async fn dial(hub: &Hub, own: &Hello, peer: &Peer) -> Result<Link> {
        let admin = &hub.settings().config.admin;
        let tls = admin.tls.as_ref().map(|tls| tls.as_client().load()).transpose()?;
        let mut request = Request::get("/api/v1/locks")
            .header(header::CONNECTION, "upgrade")
            .header(header::UPGRADE, LOCKS_PROTOCOL);
        if let Some(token) = &admin.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.expose()));
        }
        let opening = async {
            let answer = HttpClient::new(tls, SILENCE_TIMEOUT)
                .change(&peer.admin, request.body(Full::default())?)
                .await?;
            match answer.status() {
                StatusCode::SWITCHING_PROTOCOLS => {}
                StatusCode::UNAUTHORIZED => bail!("it has another `token` under [admin]"),
                status => bail!("it answered {status}"),
            }
            let (mut reader, mut writer) = halves(TokioIo::new(hyper::upgrade::on(answer).await?));
            // What is sent before the server has spoken may be dropped.
            let hello = reader.hello().await?;
            let is_meant = hello.owner == peer.owner;
            ensure!(is_meant, "another process answers there; check `announce` under [admin]");
            send(&mut writer, &serde_json::to_vec(own)?).await?;
            Ok(Link { peer: hello, own: own.owner, reader, writer })
        };
        timeout(SILENCE_TIMEOUT, opening).await.ok().context("it does not answer")?
    }

    /// Sends its hello first. The caller bounds the wait.
    pub async fn accept(stream: impl Duplex + 'static, own: Hello) -> Result<Link> {
        let (mut reader, mut writer) = halves(stream);
        send(&mut writer, &serde_json::to_vec(&own)?).await?;
        let peer = reader.hello().await?;
        ensure!(peer.deployment == own.deployment, "it serves another deployment");
        ensure!(peer.owner != own.owner, "it is this proxy");
        Ok(Link { peer, own: own.owner, reader, writer })
    }

    /// Succeeds if the peer says goodbye. `synced` is called once its claims are in `locks`.
    /// With no `max_silence`, only the end of the stream breaks the link.
    pub async fn run(
        self,
        locks: &Locks,
        phase: watch::Receiver<Phase>,
        max_silence: Option<Duration>,
        synced: impl FnOnce(),
    ) -> Result<()> {
        let Link { peer: Hello { owner: peer, .. }, mut reader, writer, .. } = self;
        let (mut reading_phase, mut synced) = (phase.clone(), Some(synced));
        let reading = async {
            loop {
                let frame = timeout(max_silence.unwrap_or(Duration::MAX), reader.frame(MAX_FRAME_BYTES));
                match frame.await.ok().context("it has fallen silent")?? {
                    frame if frame.is_empty() => {}
                    frame if frame == GOODBYE => return Ok(()),
                    frame => {
                        if synced.is_some() {
                            // The peer may have read the list before this proxy has.
                            reading_phase.wait_for(|&phase| phase != Phase::Waiting).await?;
                        }
                        locks.receive(peer, wire::decode(frame).context("it sent a malformed message")?);
                        synced.take().into_iter().for_each(|synced| synced());
                    }
                }
            }
        };
        tokio::select! {
            biased;
            ended = reading => ended,
            Err(error) = write(writer, locks, peer, phase) => Err(error),
        }
    }
}

async fn write(
    mut writer: WriteHalf<Box<dyn Duplex>>,
    locks: &Locks,
    peer: Owner,
    mut phase: watch::Receiver<Phase>,
) -> Result<Infallible> {
    let (mut heartbeat, mut batch) = (interval(HEARTBEAT), Vec::new());
    heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let now = *phase.borrow_and_update();
        batch.clear();
        batch.shrink_to(BUFFER);
        tokio::select! {
            biased;
            messages = locks.outgoing(peer), if now != Phase::Waiting => {
                messages.iter().for_each(|message| wire::encode(&mut batch, message));
            }
            () = async {}, if now == Phase::Leaving => {
                send(&mut writer, GOODBYE).await?;
                // The peer hangs up. Closing first could reset the link before it has read this.
                return std::future::pending().await;
            }
            changed = phase.changed() => changed?,
            _ = heartbeat.tick() => {}
        }
        send(&mut writer, &batch).await?;
    }
}

fn halves(stream: impl Duplex + 'static) -> (Reader, WriteHalf<Box<dyn Duplex>>) {
    let (stream, writer) = tokio::io::split(Box::new(stream) as Box<dyn Duplex>);
    (Reader { stream, input: BytesMut::new() }, writer)
}

async fn send(writer: &mut WriteHalf<Box<dyn Duplex>>, content: &[u8]) -> Result<()> {
    // In one write, and so in one packet.
    let mut frame = Vec::with_capacity(size_of::<u32>() + content.len());
    frame.put_u32(content.len().try_into()?);
    frame.put_slice(content);
    writer.write_all(&frame).await?;
    Ok(writer.flush().await?)
}

struct Reader {
    stream: ReadHalf<Box<dyn Duplex>>,
    input: BytesMut,
}

impl Reader {
    async fn hello(&mut self) -> Result<Hello> {
        Ok(serde_json::from_slice(&self.frame(MAX_HELLO_BYTES).await?)?)
    }

    async fn frame(&mut self, limit: usize) -> Result<Bytes> {
        self.fill(size_of::<u32>()).await?;
        let length = self.input.get_u32() as usize;
        ensure!(length <= limit, "it sent a frame of {length} bytes");
        self.fill(length).await?;
        // Claims keep slices of their frame, which must not keep the whole buffer alive.
        let frame = Bytes::copy_from_slice(&self.input[..length]);
        self.input.advance(length);
        if length > BUFFER {
            self.input = BytesMut::from(&self.input[..]);
        }
        Ok(frame)
    }

    async fn fill(&mut self, length: usize) -> Result<()> {
        while self.input.len() < length {
            self.input.reserve(BUFFER);
            ensure!(self.stream.read_buf(&mut self.input).await? > 0, "it hung up");
        }
        Ok(())
    }
}
