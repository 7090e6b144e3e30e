//! Polls one node with `INFO`, more often when its shard is in trouble.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};

use super::capabilities::{self, SettingsPoll};
use super::observation::{Contact, SLOW};
use super::probe::Probe;
use super::report::Report;
use super::snapshot::{Master, ShardSnapshot};
use super::{heartbeat, schedule};
use crate::net::{self, Connection, Mode, NodeError};
use crate::resp::Info;
use crate::store::failover::Stage;
use crate::topology::Address;

/// A freeze is noticed this late at most, which adds to `down_after`.
const MASTER_INTERVAL: Duration = Duration::from_millis(100);
/// For a replica, whose silence starts no failover. Its death closes the link at once.
const REPLICA_INTERVAL: Duration = Duration::from_millis(200);
/// For a master without replicas, which nothing could replace.
const LONE_MASTER_INTERVAL: Duration = Duration::from_millis(400);
/// While a master is silent or sought.
const TROUBLE_INTERVAL: Duration = Duration::from_millis(25);
/// Just after a change in the shard, when more changes are likely.
const AFTER_CHANGE_INTERVAL: Duration = Duration::from_millis(8);
/// While clients wait for the very next observation.
const URGENT_INTERVAL: Duration = Duration::from_millis(2);
const RESOLVE_INTERVAL: Duration = Duration::from_secs(1);
/// How often a healthy node is asked for the whole of `INFO`.
const FULL_INFO_INTERVAL: Duration = Duration::from_secs(1);

/// The probe's link, and what is known of the process behind it.
#[derive(Default)]
struct Session {
    link: Option<Connection>,
    run_id: Option<String>,
    mode: Mode,
    /// The last whole report that came over `link`, and when.
    whole: Option<(Report, Instant)>,
    /// It takes only one section of `INFO` at a time, as some hosted nodes do.
    refuses_brief: bool,
    settings: SettingsPoll,
}

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
enum Answer {
    Brief(Report),
    Whole(Info),
}

impl Probe {
    pub async fn run(self) {
        let sockets = watch::Sender::new(Vec::new());
        tokio::join!(
            self.resolve(&sockets),
            self.ask(&sockets),
            heartbeat::run(&self),
            capabilities::inspect(&self, &sockets)
        );
    }

    /// Runs apart from the probing, so that a resolver that hangs or fails leaves the last answer in use.
    async fn resolve(&self, sockets: &watch::Sender<Vec<SocketAddr>>) {
        if let Ok(ip) = self.address.host.parse() {
            sockets.send_replace(vec![SocketAddr::new(ip, self.address.port)]);
            return;
        }
        loop {
            if let Ok(found) = net::resolve(&self.address).await {
                // Others may name the node by its socket before it first answers.
                self.health.update(&self.address, |node| {
                    let is_first = node.socket.is_none();
                    node.socket = node.socket.or(found.first().copied());
                    is_first
                });
                sockets.send_replace(found);
            }
            sleep(RESOLVE_INTERVAL).await;
        }
    }

    async fn ask(&self, sockets: &watch::Sender<Vec<SocketAddr>>) {
        let health = &self.health;
        let (mut alarm, mut known) = (self.alarm.subscribe(), Session::default());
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
                if node.capabilities.mode != known.mode {
                    Arc::make_mut(&mut node.capabilities).mode = known.mode;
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
            let is_cut_off = self.roster.is_cut_off();
            let slowest = if alarmed.elapsed() < MASTER_INTERVAL {
                AFTER_CHANGE_INTERVAL
            } else if is_cut_off {
                MASTER_INTERVAL
            } else {
                LONE_MASTER_INTERVAL
            };
            let interval = slowest
                .min(self.look(|snapshot| interval_for(snapshot, &self.address)).unwrap_or(MASTER_INTERVAL));
            let answered = tokio::time::Instant::now();
            let due = if interval >= MASTER_INTERVAL {
                schedule::next_due(self.shard, interval)
            } else {
                answered + interval
            };
            is_calm = tokio::select! {
                () = sleep_until(due) => interval >= MASTER_INTERVAL,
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
            if !is_calm && answered.elapsed() < URGENT_INTERVAL {
                sleep_until(answered + URGENT_INTERVAL).await;
            }
        }
    }

    async fn question(
        &self,
        sockets: &[SocketAddr],
        known: &mut Session,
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
            (known.settings, known.refuses_brief) = (SettingsPoll::default(), false);
            capabilities::identify(self, &mut link, &report).await?;
            known.settings.refresh(self, &mut link, &report.version).await?;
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
        known: &mut Session,
    ) -> Result<Option<Report>, NodeError> {
        let Some((whole, at)) = known.whole.as_ref().filter(|_| known.run_id.is_some()) else {
            return Ok(None);
        };
        if known.settings.is_due() {
            known.settings.refresh(self, link, &whole.version).await?;
            return Ok(None);
        }
        if at.elapsed() >= FULL_INFO_INTERVAL || known.refuses_brief || !whole.version.is_at_least((7, 0)) {
            return Ok(None);
        }
        match link.call(&Report::BRIEF).await {
            // The whole of `INFO` tells whether it is in trouble.
            Err(NodeError::Refused(reply)) => {
                known.refuses_brief = reply.starts_with("ERR");
                Ok(None)
            }
            reply => Ok(whole.advanced(&Info::parse(&reply?))),
        }
    }
}

/// How often the node at `address` is asked.
fn interval_for(snapshot: &ShardSnapshot, address: &Address) -> Duration {
    let is_awaited = *address == snapshot.shard.master && matches!(snapshot.master(), Master::Demoted(_));
    match snapshot.replication.change.as_ref().map(|change| &change.stage) {
        Some(Stage::Handover { to }) if to == address => URGENT_INTERVAL,
        Some(Stage::Promoting | Stage::Promoted) if is_awaited => URGENT_INTERVAL,
        Some(_) => TROUBLE_INTERVAL,
        None if snapshot.shard.replicas.is_empty() => LONE_MASTER_INTERVAL,
        None if !snapshot.master_node().silence.is_zero() => TROUBLE_INTERVAL,
        None if *address == snapshot.shard.master => MASTER_INTERVAL,
        None => REPLICA_INTERVAL,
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
        NodeError::Timeout | NodeError::Protocol(_) | NodeError::TooLarge => Contact::Silent,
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
