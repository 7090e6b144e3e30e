//! Asks one node how it is, over and over.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tokio::time::{sleep, sleep_until};

use super::observation::{Contact, SLOW};
use super::report::Report;
use super::rhythm;
use super::sight::{Master, Sight};
use crate::control::context::Context;
use crate::hub::HEARTBEAT_CHANNEL;
use crate::net::{self, Connection, Mode, NodeError};
use crate::node::{Abilities, Inspection, Version};
use crate::resp::{Info, Protocol, Value};
use crate::store::failover::Stage;
use crate::topology::{Address, ShardId};

/// A freeze is noticed this late at most, which adds to `down_after`.
const CALM: Duration = Duration::from_millis(100);
/// For a replica or a lone master, whose silence starts no failover. Its death closes the link at once.
const RELAXED: Duration = Duration::from_millis(200);
/// While a master is silent or sought.
const ALERT: Duration = Duration::from_millis(25);
/// Just after some news of the shard, when more is likely.
const STIRRED: Duration = Duration::from_millis(8);
/// While clients wait for the very next observation.
const URGENT: Duration = Duration::from_millis(2);
const HEARTBEAT: Duration = Duration::from_millis(200);
const RESOLVE: Duration = Duration::from_secs(1);
/// How often a calm node is asked for the whole of `INFO`, and for its settings.
const WHOLE: Duration = Duration::from_secs(1);
/// How often a node is inspected while its rights stay the same,
const INSPECT: Duration = Duration::from_secs(30);
/// and how soon after an inspection that failed.
const INSPECT_AGAIN: Duration = Duration::from_secs(2);
const SAMPLED_KEYS: usize = 16;
/// Fewer could all belong to one other shard by chance.
const TELLING_KEYS: usize = 5;

pub struct Probe {
    pub context: Arc<Context>,
    pub shard: ShardId,
    pub address: Address,
    /// Wakes every probe of the shard.
    pub alarm: watch::Sender<()>,
    /// Calls for an inspection.
    pub changed: Notify,
}

/// The probe's link, and the process that it has been introduced to.
#[derive(Default)]
struct Acquaintance {
    link: Option<Connection>,
    run_id: Option<String>,
    mode: Mode,
    /// The last whole report that came over `link`, and when.
    whole: Option<(Report, Instant)>,
    /// When to ask for its settings next.
    settings_due: Option<Instant>,
    /// What it last said of keyway's ACL user.
    rights: Option<Value>,
}

enum Answer {
    Brief(Report),
    Whole(Info),
}

impl Probe {
    pub async fn run(self) {
        let sockets = watch::Sender::new(Vec::new());
        tokio::join!(self.resolve(&sockets), self.ask(&sockets), self.beat(), self.inspect(&sockets));
    }

    /// Apart from the questions, so that a resolver that hangs or fails leaves the last answer in use.
    async fn resolve(&self, sockets: &watch::Sender<Vec<SocketAddr>>) {
        if let Ok(ip) = self.address.host.parse() {
            sockets.send_replace(vec![SocketAddr::new(ip, self.address.port)]);
            return;
        }
        loop {
            if let Ok(found) = net::resolve(&self.address).await {
                // Others may name the node by its socket before it first answers.
                self.context.health.update(&self.address, |node| {
                    let is_first = node.socket.is_none();
                    node.socket = node.socket.or(found.first().copied());
                    is_first
                });
                sockets.send_replace(found);
            }
            sleep(RESOLVE).await;
        }
    }

    async fn ask(&self, sockets: &watch::Sender<Vec<SocketAddr>>) {
        let health = &self.context.health;
        let (mut alarm, mut known) = (self.alarm.subscribe(), Acquaintance::default());
        let (mut resolved, mut alarmed) = (sockets.subscribe(), Instant::now());
        let mut is_calm = false;
        loop {
            let asked_at = Instant::now();
            health.update(&self.address, |node| {
                node.asked_at.get_or_insert(asked_at);
                false
            });
            if resolved.borrow().is_empty() {
                let _ = tokio::time::timeout(SLOW, resolved.wait_for(|found| !found.is_empty())).await;
            }
            let sockets = resolved.borrow().clone();
            let answer = self.question(&sockets, &mut known, is_calm).await;
            if matches!(answer, Err(NodeError::Protocol(_))) {
                known.mode = Mode::Foreign;
            }
            let news = health.update(&self.address, |node| {
                let peer = known.link.as_ref().map(Connection::peer);
                let kept = node.socket.filter(|socket| sockets.contains(socket));
                let socket = peer.or(kept).or(sockets.first().copied());
                let moved = std::mem::replace(&mut node.socket, socket) != socket;
                if node.abilities.mode != known.mode {
                    Arc::make_mut(&mut node.abilities).mode = known.mode;
                }
                moved
                    | match answer.map_err(contact_after) {
                        Ok(report) => node.answer(report, asked_at),
                        Err(alive @ (Contact::Declined(_) | Contact::Unasked(_))) => node.heard(alive),
                        Err(lost) => std::mem::replace(&mut node.contact, lost) != node.contact,
                    }
            });
            if news {
                self.alarm.send_replace(());
            }
            // Out of touch with the store, this proxy learns of a failover only from the replicas.
            let is_cut_off = self.context.roster.fleet.borrow().cut_off.is_some();
            let slowest = if alarmed.elapsed() < CALM {
                STIRRED
            } else if is_cut_off {
                CALM
            } else {
                RELAXED
            };
            let pace = slowest.min(self.look(|sight| pace_of(sight, &self.address)).unwrap_or(CALM));
            let answered = tokio::time::Instant::now();
            let due = if pace >= CALM { rhythm::turn(self.shard, pace) } else { answered + pace };
            is_calm = tokio::select! {
                () = sleep_until(due) => pace >= CALM,
                _ = alarm.changed() => {
                    alarmed = Instant::now();
                    false
                }
                () = closing(&mut known.link) => {
                    known.link = None;
                    false
                }
            };
            // The least pause, so that alarms and closed links cannot make this loop spin.
            if !is_calm && answered.elapsed() < URGENT {
                sleep_until(answered + URGENT).await;
            }
        }
    }

    async fn question(
        &self,
        sockets: &[SocketAddr],
        known: &mut Acquaintance,
        is_calm: bool,
    ) -> Result<Report, NodeError> {
        let mut answered = None;
        if let Some(mut link) = known.link.take().filter(|link| sockets.contains(&link.peer())) {
            let asking = async {
                if is_calm && let Some(report) = self.ask_briefly(&mut link, known).await? {
                    return Ok(Answer::Brief(report));
                }
                Ok(Answer::Whole(Info::parse(&link.call(&["INFO"]).await?)))
            };
            match asking.await {
                Ok(Answer::Brief(report)) => {
                    known.link = Some(link);
                    return Ok(report);
                }
                Ok(Answer::Whole(info)) => answered = Some((link, info)),
                // Someone may have closed just this link. A new one tells whether the node is gone.
                Err(NodeError::Closed | NodeError::Io(_)) => {}
                Err(error) => return Err(error),
            }
        }
        let (mut link, info) = match answered {
            Some(answered) => answered,
            None => {
                known.mode = Mode::default();
                self.open(sockets, "probe").await?
            }
        };
        known.mode = Mode::read(&info);
        let report = Report::read(&info).ok_or_else(|| NodeError::refused("INFO with no role or run_id"))?;
        if known.run_id.as_ref() != Some(&report.run_id) {
            self.introduce(&mut link, &report).await?;
            known.rights = None;
            self.read_settings(&mut link, &report.version, known).await?;
            known.run_id = (!report.loading).then(|| report.run_id.clone());
        }
        known.link = Some(link);
        known.whole = Some((report.clone(), Instant::now()));
        Ok(report)
    }

    /// The report, if the last whole one is recent and no more than its figures have changed.
    async fn ask_briefly(
        &self,
        link: &mut Connection,
        known: &mut Acquaintance,
    ) -> Result<Option<Report>, NodeError> {
        let Some((whole, at)) = known.whole.as_ref().filter(|_| known.run_id.is_some()) else {
            return Ok(None);
        };
        if known.settings_due.is_none_or(|due| due <= Instant::now()) {
            self.read_settings(link, &whole.version.clone(), known).await?;
            return Ok(None);
        }
        if at.elapsed() >= WHOLE || !whole.version.is_at_least((7, 0)) {
            return Ok(None);
        }
        match link.call(&Report::BRIEF).await {
            // A hosted node may take only one section. The whole tells whether it is in trouble.
            Err(NodeError::Refused(_)) => Ok(None),
            reply => Ok(whole.advanced(&Info::parse(&reply?))),
        }
    }

    /// Brings the settings on the board up to date, and calls for an inspection if the rights have changed.
    async fn read_settings(
        &self,
        link: &mut Connection,
        version: &Version,
        known: &mut Acquaintance,
    ) -> Result<(), NodeError> {
        let Some(node) = self.look(|sight| sight.node(&self.address).abilities.clone()) else {
            return Ok(());
        };
        let mut read = Abilities::clone(&node);
        // Each refusal shows in the node's own statistics and ACL log, so it is not provoked every second.
        let asks_rights = !matches!(known.rights, Some(Value::Error(_)));
        Abilities::request_settings(link, version);
        if asks_rights {
            link.queue(&["ACL", "GETUSER", self.context.hub.settings().dialer.user()]);
        }
        let tells = read.receive_settings(link, version).await?;
        if read != *node {
            self.learn(|own| (own.ports, own.limits, own.writes) = (read.ports, read.limits, read.writes));
        }
        known.settings_due = Some(Instant::now() + if tells { WHOLE - CALM / 2 } else { INSPECT });
        if asks_rights {
            let rights = link.reply().await?;
            let is_busy = matches!(&rights, Value::Error(error) if error.starts_with("BUSY"));
            if !is_busy && known.rights.as_ref() != Some(&rights) {
                known.rights = Some(rights);
                self.changed.notify_one();
            }
        }
        Ok(())
    }

    /// On a link of its own, since a pause can block it.
    async fn inspect(&self, sockets: &watch::Sender<Vec<SocketAddr>>) {
        let mut pause = INSPECT;
        loop {
            let _ = tokio::time::timeout(pause, self.changed.notified()).await;
            let (sockets, dialer) = (sockets.borrow().clone(), &self.context.hub.settings().dialer);
            let inspecting = async {
                let (mut link, info) = self.open(&sockets, "check").await?;
                Inspection::run(&mut link, &info, dialer, &self.address.host).await
            };
            pause = match inspecting.await {
                Ok(inspection) => {
                    self.learn(|abilities| abilities.inspection = inspection);
                    INSPECT
                }
                Err(_) => INSPECT_AGAIN,
            };
        }
    }

    fn learn(&self, edit: impl FnOnce(&mut Abilities)) {
        self.context.health.update(&self.address, |node| {
            let before = node.abilities.clone();
            edit(Arc::make_mut(&mut node.abilities));
            node.abilities != before
        });
    }

    async fn open(&self, sockets: &[SocketAddr], purpose: &str) -> Result<(Connection, Info), NodeError> {
        if sockets.is_empty() {
            return Err(NodeError::Resolve(ErrorKind::NotFound.into()));
        }
        let settings = self.context.hub.settings();
        let timeout = settings.config.failover.down_after.max(2 * SLOW);
        let mut link = Connection::connect(&settings.dialer, &self.address.host, sockets, timeout).await?;
        let greeting = link.greet(&settings.dialer, purpose, Protocol::Resp2).await?;
        Ok((link, greeting.info))
    }

    /// Learns what `INFO` does not tell of a new process.
    async fn introduce(&self, link: &mut Connection, report: &Report) -> Result<(), NodeError> {
        let samples = if report.keys > 0 && !report.loading { SAMPLED_KEYS } else { 0 };
        link.queue(&["CONFIG", "GET", "lua-time-limit"]);
        (0..samples).for_each(|_| link.queue(&["RANDOMKEY"]));
        link.flush().await?;
        let limit = link.reply().await?.field("lua-time-limit").and_then(Value::as_integer);
        let mut keys = HashSet::new();
        for _ in 0..samples {
            keys.extend(link.reply().await?.as_bytes().cloned());
        }
        // During a move, nodes hold each other's keys.
        let view = self.context.hub.view().filter(|view| view.topology.transition.is_none());
        let keys_of = view.filter(|_| keys.len() >= TELLING_KEYS).and_then(|view| {
            let mut owners = keys.iter().map(|key| view.router.shard(0, key));
            let first = owners.next()?;
            owners.all(|owner| owner == first).then(|| view.topology.shards[first].id)
        });
        self.context.health.update(&self.address, |node| {
            // A longer limit would leave a frozen master in office for as long.
            node.busy_after = limit.map(|limit| Duration::from_millis(limit.clamp(0, 60_000) as u64));
            node.keys_of = keys_of;
            false
        });
        Ok(())
    }

    /// Keeps the replicas' offsets moving while the master lives, which shows who is behind.
    /// It has a link of its own, since `CLIENT PAUSE WRITE` blocks it.
    async fn beat(&self) {
        let mut kept = None;
        loop {
            sleep_until(rhythm::turn(self.shard, HEARTBEAT)).await;
            let target = self.look(|sight| match sight.master() {
                Master::Serving(master) if sight.shard.master == self.address && master.has_backlog => {
                    sight.master_node().socket.filter(|_| !sight.shard.replicas.is_empty())
                }
                _ => None,
            });
            let Some(socket) = target.flatten() else {
                kept = None;
                continue;
            };
            let link = match kept.take().filter(|link: &Connection| link.peer() == socket) {
                Some(link) => Ok(link),
                None => self.open(&[socket], "heartbeat").await.map(|(link, _)| link),
            };
            if let Ok(mut link) = link
                && let Ok(_) | Err(NodeError::Refused(_)) =
                    link.call(&["PUBLISH", HEARTBEAT_CHANNEL, ""]).await
            {
                kept = Some(link);
            }
        }
    }

    fn look<T>(&self, look: impl FnOnce(&Sight) -> T) -> Option<T> {
        let record = self.context.record();
        Some(self.context.health.look(&record, record.topology.shard(self.shard)?, look))
    }
}

/// How often the node at `address` is asked.
fn pace_of(sight: &Sight, address: &Address) -> Duration {
    let is_awaited = *address == sight.shard.master && matches!(sight.master(), Master::Demoted(_));
    match sight.standing.change.as_ref().map(|change| &change.stage) {
        Some(Stage::Handover { to }) if to == address => URGENT,
        Some(Stage::Promoting | Stage::Promoted) if is_awaited => URGENT,
        Some(_) => ALERT,
        None if sight.shard.replicas.is_empty() => RELAXED,
        None if !sight.master_node().silence.is_zero() => ALERT,
        None if *address == sight.shard.master => CALM,
        None => RELAXED,
    }
}

/// Returns when the node closes the idle link, which is the first sign of its death.
async fn closing(link: &mut Option<Connection>) {
    match link {
        Some(link) => drop(link.listen().await),
        None => std::future::pending().await,
    }
}

fn contact_after(error: NodeError) -> Contact {
    const OWN_LIMITS: [i32; 5] =
        [libc::EMFILE, libc::ENFILE, libc::ENOMEM, libc::ENOBUFS, libc::EADDRNOTAVAIL];
    match error {
        NodeError::Refused(reply) => Contact::Declined(reply),
        NodeError::Resolve(_) => Contact::Unresolved,
        NodeError::Closed => Contact::Refused,
        NodeError::Timeout | NodeError::Protocol(_) => Contact::Silent,
        NodeError::Io(error) => match error.kind() {
            _ if error.raw_os_error().is_some_and(|code| OWN_LIMITS.contains(&code)) => {
                Contact::Unasked(error.to_string())
            }
            // How rustls reports a certificate that one side does not accept.
            ErrorKind::InvalidData => Contact::Unasked(error.to_string()),
            ErrorKind::ConnectionRefused
            | ErrorKind::ConnectionReset
            | ErrorKind::BrokenPipe
            | ErrorKind::UnexpectedEof => Contact::Refused,
            _ => Contact::Silent,
        },
    }
}
