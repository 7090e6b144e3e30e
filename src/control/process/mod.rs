//! Control's part in the life of the process: its start, the hand-over to another, and its end.

mod leadership;
mod parts;

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::failover;
use super::fleet::Membership;
use super::nodes::{facts, scripts, settings};
use super::peers::{Pairing, Peers, admission};
use super::requests::{script_calls, slow_log};
use super::start::{self, Reclaimed, Start};
use crate::config;
use crate::control::state::{Fleet, Leader};
use crate::hub::Hub;
use crate::store::{Etcd, Holds, StateFile, Store};

pub use parts::Parts;

/// How long the start waits for the masters' facts and for a leader. It can serve without either.
const WARM_UP: Duration = Duration::from_secs(1);
/// How long the start waits for a place in the locks: enough for a dead proxy to be fenced or one to drain, and
/// less than a predecessor waits for this process.
const JOIN_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a pause waits for a flip or a failover to end.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Process {
    parts: Parts,
    backend: Backend,
    pub peers: Peers,
    /// Whether this proxy is willing to lead.
    is_candidate: watch::Sender<bool>,
    leading: watch::Sender<bool>,
    stopping: CancellationToken,
}

enum Backend {
    File(Arc<StateFile>),
    Fleet(Arc<Membership>),
}

impl Process {
    pub async fn start(hub: Arc<Hub>, mut start: Start) -> anyhow::Result<(Parts, Process)> {
        let lock = start.lock.take();
        let pairing = Pairing { link: start.predecessor.take(), is_on_file: lock.is_some() };
        let open = async |store: Arc<dyn Store>| {
            let (record, reclaimed) = start::open(&hub, &*store, &start).await?;
            anyhow::Ok((Parts::new(hub.clone(), store, record, start.admin.clone()), reclaimed))
        };
        let (parts, reclaimed, backend) = match &hub.settings().config.state {
            config::State::File(path) => {
                let file = Arc::new(StateFile::open(path, lock)?);
                let (parts, reclaimed) = open(file.clone()).await?;
                parts.roster.lead_alone();
                (parts, reclaimed, Backend::File(file))
            }
            config::State::Etcd(config) => {
                let etcd = Arc::new(Etcd::new(config, &hub.proxy_id)?);
                let (parts, reclaimed) = open(etcd.clone()).await?;
                let Parts { hub, state, roster, publisher, .. } = parts.clone();
                (
                    parts,
                    reclaimed,
                    Backend::Fleet(Arc::new(Membership::new(hub, state, roster, publisher, etcd))),
                )
            }
        };
        hub.metrics.control.store_up.set(1);
        let (is_candidate, leading) = (watch::Sender::new(!start.paused), watch::Sender::new(false));
        let Parts { state, roster, dialer, publisher, .. } = &parts;
        let has_etcd = matches!(backend, Backend::Fleet(_));
        let (peers, mesh) = Peers::new(&hub, state, roster, dialer, publisher, has_etcd, pairing);
        let process = Process {
            parts: parts.clone(),
            backend,
            peers,
            is_candidate,
            leading,
            stopping: Default::default(),
        };
        process.warn_of_disagreements();
        process.spawn(mesh);
        process.launch(reclaimed).await?;
        Ok((parts, process))
    }

    async fn launch(&self, reclaimed: Reclaimed) -> anyhow::Result<()> {
        let Parts { hub, records, roster, state, health, publisher, dialer, settler, .. } = &self.parts;
        self.spawn(settler.clone().acknowledge());
        self.spawn(publisher.clone().end_overdue_holds());
        if let Backend::Fleet(membership) = &self.backend {
            let (membership, is_candidate) = (membership.clone(), self.is_candidate.subscribe());
            self.spawn(async move { membership.run(is_candidate).await });
            self.spawn(scripts::spread(hub.clone(), records.clone(), health.clone(), dialer.clone()));
            // A proxy that the leader does not know of must not serve.
            let decided = |fleet: &Fleet| fleet.watched.is_some() || fleet.cut_off.is_some();
            if let Some(reason) = &roster.changes().wait_for(decided).await?.cut_off {
                bail!("cannot join the fleet: {reason}");
            }
        }
        let facts_known = Arc::new(Notify::new());
        self.spawn(self.parts.prober().run());
        self.spawn(crate::control::copy::single_keys::serve(hub.clone(), dialer.clone()));
        self.spawn(self.parts.refusals.clone().run(hub.clone()));
        self.spawn(failover::guard(
            hub.clone(),
            records.clone(),
            roster.clone(),
            health.clone(),
            dialer.clone(),
        ));
        self.spawn(settings::offer(hub.clone(), records.clone(), roster.clone()));
        self.spawn(slow_log::run(hub.clone(), dialer.clone()));
        self.spawn(script_calls::run(hub.clone(), records.clone(), dialer.clone()));
        self.spawn(facts::run(
            records.clone(),
            health.clone(),
            dialer.clone(),
            publisher.clone(),
            facts_known.clone(),
        ));
        self.spawn(leadership::run(
            self.parts.clone(),
            self.peers.clone(),
            reclaimed,
            self.is_candidate.subscribe(),
            self.leading.clone(),
        ));
        if let Some(obstacle) = self.peers.join_within(WARM_UP).await {
            tracing::warn!("waiting to join the fleet: {obstacle}");
        }
        if let Some(obstacle) = self.peers.join_within(JOIN_TIMEOUT).await {
            self.stop().await;
            bail!("cannot join the fleet: {obstacle}");
        }
        let warm_up = async {
            self.peers.first_round().await;
            self.parts.prober().first_round().await;
            facts_known.notified().await;
            while *self.is_candidate.borrow() && matches!(state.leader(), Leader::Nobody(_)) {
                sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = timeout(WARM_UP, warm_up).await;
        Ok(())
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(task));
    }

    pub fn warn_of_disagreements(&self) {
        start::warn_of_disagreements(&self.parts.hub, &self.parts.records.latest().topology);
    }

    pub fn state_lock(&self) -> Option<BorrowedFd<'_>> {
        match &self.backend {
            Backend::File(file) => Some(file.lock()),
            Backend::Fleet(_) => None,
        }
    }

    pub async fn pause(&self) {
        // Requests that are held now would stay so until the next process leads.
        let (deadline, mut records) = (Instant::now() + PAUSE_TIMEOUT, self.parts.records.subscribe());
        while *self.leading.borrow()
            && !self.parts.state.stop_commits_if(|record| record.holds == Holds::default()).await
            && tokio::time::timeout_at(deadline, records.changed()).await.is_ok()
        {}
        self.step_down().await;
    }

    pub fn resume(&self) {
        self.is_candidate.send_replace(true);
    }

    pub async fn stop(&self) {
        self.peers.leave().await;
        if *self.leading.borrow() {
            admission::withdraw(&self.parts.hub, &self.parts.state).await;
        }
        self.step_down().await;
        self.stopping.cancel();
        if let Backend::Fleet(membership) = &self.backend {
            membership.leave().await;
        }
    }

    async fn step_down(&self) {
        self.is_candidate.send_replace(false);
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.leading.subscribe().wait_for(|leading| !leading).await;
    }
}
