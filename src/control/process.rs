//! Control's part in the life of the process: its start, the hand-over to another, and its end.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::context::Context;
use super::membership::Membership;
use super::roster::{Fleet, Leader};
use super::start::{self, Start};
use super::{facts, failover, health, leadership, node_settings, scripts};
use crate::config::State;
use crate::hub::Hub;
use crate::store::{Etcd, Holds, StateFile, Store};

/// How long the start waits for the masters' facts and for a leader. It can serve without either.
const WARM_UP: Duration = Duration::from_secs(1);
/// How long a pause waits for a flip or a failover to end.
const PAUSE_PATIENCE: Duration = Duration::from_secs(3);

pub struct Process {
    context: Arc<Context>,
    home: Home,
    /// Whether this proxy is willing to lead.
    standing: watch::Sender<bool>,
    leading: watch::Sender<bool>,
    stopping: CancellationToken,
}

enum Home {
    File(Arc<StateFile>),
    Fleet(Arc<Membership>),
}

impl Process {
    pub async fn start(hub: Arc<Hub>, mut start: Start) -> anyhow::Result<(Arc<Context>, Process)> {
        let lock = start.lock.take();
        let open = async |store: Arc<dyn Store>| {
            let (record, reclaimed) = start::open(&hub, &*store, &start).await?;
            let context = Context::new(hub.clone(), store, record, start.admin.clone());
            *context.reclaimed.lock() = reclaimed;
            anyhow::Ok(context)
        };
        let (context, home) = match &hub.settings().config.state {
            State::File(path) => {
                let file = Arc::new(StateFile::open(path, lock)?);
                let context = open(file.clone()).await?;
                context.roster.fleet.send_modify(|fleet| fleet.leader = Some(hub.proxy_id.clone()));
                (context, Home::File(file))
            }
            State::Etcd(config) => {
                let etcd = Arc::new(Etcd::new(config, &hub.proxy_id)?);
                let context = open(etcd.clone()).await?;
                (context.clone(), Home::Fleet(Arc::new(Membership::new(context, etcd))))
            }
        };
        hub.metrics.control.store_up.set(1);
        let (standing, leading) = (watch::Sender::new(!start.paused), watch::Sender::new(false));
        let process =
            Process { context: context.clone(), home, standing, leading, stopping: Default::default() };
        process.warn_of_disagreements();
        process.launch().await?;
        Ok((context, process))
    }

    async fn launch(&self) -> anyhow::Result<()> {
        let context = &self.context;
        self.spawn(acknowledge(context.clone()));
        if let Home::Fleet(membership) = &self.home {
            let (membership, standing) = (membership.clone(), self.standing.subscribe());
            self.spawn(async move { membership.run(standing).await });
            self.spawn(scripts::spread(context.clone()));
            // A proxy that the leader does not know of must not serve.
            let decided = |fleet: &Fleet| fleet.watched.is_some() || fleet.cut_off.is_some();
            if let Some(reason) = &context.roster.changes().wait_for(decided).await?.cut_off {
                bail!("cannot join the fleet: {reason}");
            }
        }
        let facts_known = Arc::new(Notify::new());
        self.spawn(health::run(context.clone()));
        self.spawn(failover::guard(context.clone()));
        self.spawn(node_settings::offer(context.clone()));
        self.spawn(facts::run(context.clone(), facts_known.clone()));
        self.spawn(leadership::run(context.clone(), self.standing.subscribe(), self.leading.clone()));
        let warm_up = async {
            health::first_round(context).await;
            facts_known.notified().await;
            while *self.standing.borrow() && matches!(context.leader(), Leader::Nobody(_)) {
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
        start::warn_of_disagreements(&self.context.hub, &self.context.record().topology);
    }

    pub fn state_lock(&self) -> Option<BorrowedFd<'_>> {
        match &self.home {
            Home::File(file) => Some(file.lock()),
            Home::Fleet(_) => None,
        }
    }

    pub async fn pause(&self) {
        // Requests that are held now would stay so until the next process leads.
        let (deadline, mut records) = (Instant::now() + PAUSE_PATIENCE, self.context.records());
        while *self.leading.borrow()
            && !self.context.stop_commits_if(|record| record.holds == Holds::default()).await
            && tokio::time::timeout_at(deadline, records.changed()).await.is_ok()
        {}
        self.step_down().await;
    }

    pub fn resume(&self) {
        self.standing.send_replace(true);
    }

    pub async fn stop(&self) {
        self.step_down().await;
        self.stopping.cancel();
        if let Home::Fleet(membership) = &self.home {
            membership.leave().await;
        }
    }

    async fn step_down(&self) {
        self.standing.send_replace(false);
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.leading.subscribe().wait_for(|leading| !leading).await;
    }
}

/// Notes each record that all the workers have settled on.
async fn acknowledge(context: Arc<Context>) {
    let mut records = context.records();
    loop {
        let record = records.borrow_and_update().clone();
        context.hub.settled(context.publisher.serial()).await;
        context
            .roster
            .own
            .send_modify(|own| (own.settled, own.epoch) = (record.version, record.topology.epoch));
        let _ = records.changed().await;
    }
}
