//! One link between two proxies: its handshake, and the batches that it carries from then on.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http_body_util::Full;
use hyper::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadHalf, WriteHalf};
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::wire;
use crate::hub::Hub;
use crate::hub::locks::Locks;
use crate::journal::Owner;
use crate::net::frame;
use crate::net::http::HttpClient;
use crate::store::Peer;

/// What an admin connection is upgraded to. Another version of the messages needs another name.
pub const LOCKS_PROTOCOL: &str = "keyway-locks-1";

const HEARTBEAT: Duration = Duration::from_millis(500);
/// A link on which nothing arrives for this long is broken. It also bounds the handshake.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_HELLO_BYTES: usize = 4096;
/// A claim can have all the keys of the largest request.
const MAX_FRAME_BYTES: usize = 2 << 30;
const BUFFER: usize = 16 << 10;
/// A frame of this one byte says that its sender serves no more, and never will.
const GOODBYE: &[u8] = &[u8::MAX];

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

type Reader = BufReader<ReadHalf<Box<dyn Duplex>>>;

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
            let hello = read_hello(&mut reader).await?;
            let is_meant = hello.owner == peer.owner;
            ensure!(is_meant, "another process answers there; check `announce` under [admin]");
            frame::write(&mut writer, &serde_json::to_vec(own)?).await?;
            Ok(Link { peer: hello, own: own.owner, reader, writer })
        };
        timeout(SILENCE_TIMEOUT, opening).await.ok().context("it does not answer")?
    }

    /// Sends its hello first. The caller bounds the wait.
    pub async fn accept(stream: impl Duplex + 'static, own: Hello) -> Result<Link> {
        let (mut reader, mut writer) = halves(stream);
        frame::write(&mut writer, &serde_json::to_vec(&own)?).await?;
        let peer = read_hello(&mut reader).await?;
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
                match frame::read(&mut reader, MAX_FRAME_BYTES, max_silence).await? {
                    frame if frame.is_empty() => {}
                    frame if frame == GOODBYE => return Ok(()),
                    frame => {
                        if synced.is_some() {
                            // The peer may have read the list before this proxy has.
                            reading_phase.wait_for(|&phase| phase != Phase::Waiting).await?;
                        }
                        locks.receive(
                            peer,
                            wire::decode(frame.into()).context("it sent a malformed message")?,
                        );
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
                frame::write(&mut writer, GOODBYE).await?;
                // The peer hangs up. Closing first could reset the link before it has read this.
                return std::future::pending().await;
            }
            changed = phase.changed() => changed?,
            _ = heartbeat.tick() => {}
        }
        frame::write(&mut writer, &batch).await?;
    }
}

fn halves(stream: impl Duplex + 'static) -> (Reader, WriteHalf<Box<dyn Duplex>>) {
    let (reader, writer) = tokio::io::split(Box::new(stream) as Box<dyn Duplex>);
    (BufReader::with_capacity(BUFFER, reader), writer)
}

async fn read_hello(reader: &mut Reader) -> Result<Hello> {
    Ok(serde_json::from_slice(&frame::read(reader, MAX_HELLO_BYTES, None).await?)?)
}
