//! Runs failover and migration for as long as this proxy leads.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::parts::Parts;
use crate::control::error::ControlError;
use crate::control::fleet::resignation::{self, Resignation};
use crate::control::migrate::switch;
use crate::control::nodes::settings;
use crate::control::peers::{Peers, admission};
use crate::control::start::Reclaimed;
use crate::control::state::{Fleet, Roster, State, tasks};
use crate::hub::Hub;
use crate::store::Holds;

const RETRY: Duration = Duration::from_millis(500);

/// Leads whenever this proxy `is_candidate` and is elected. `leading` is true for the whole of each term.
/// `reclaimed` is what the start has overruled, which this proxy stores when it leads.
pub async fn run(
    parts: Parts,
    peers: Peers,
    reclaimed: Reclaimed,
    mut is_candidate: watch::Receiver<bool>,
    leading: watch::Sender<bool>,
) {
    let Parts { hub, records, roster, operations, state, health, .. } = &parts;
    let mut fleet = roster.changes();
    let elected = |fleet: &Fleet| fleet.cut_off.is_none() && fleet.leader.as_ref() == Some(&hub.proxy_id);
    let mut resignation = Resignation::default();
    loop {
        let mut until = async |due: bool| {
            while (*is_candidate.borrow_and_update() && elected(&fleet.borrow_and_update())) != due {
                tokio::select! {
                    Ok(()) = is_candidate.changed() => {}
                    _ = fleet.changed() => {}
                }
            }
        };
        until(true).await;
        leading.send_replace(true);
        let resigns = tokio::select! {
            biased;
            () = until(false) => false,
            () = term(&parts, &peers, &reclaimed) => false,
            () = resignation.due(hub, records, roster, health) => true,
        };
        state.allow_commits(false).await;
        operations.forget_all();
        leading.send_replace(false);
        if resigns {
            resignation::abstain(roster).await;
        }
    }
}

async fn term(parts: &Parts, peers: &Peers, reclaimed: &Reclaimed) {
    let Parts { hub, records, roster, state, health, dialer, settler, .. } = parts;
    let mut last_error = None;
    while let Err(error) = take_over(hub, state, roster, reclaimed).await {
        if last_error.replace(error.clone()).as_ref() != Some(&error) {
            tracing::warn!("cannot take the lead yet: {error}");
        }
        tokio::time::sleep(RETRY).await;
    }
    let migration = async {
        if state.record().migration.is_some() {
            // Kills what the last leader's copier has in flight. A flip insists on it again.
            let _ = settler.settle().await;
        }
        parts.migrator().lead().await;
    };
    tokio::join!(
        parts.fence_refresher().run(),
        parts.supervisor().lead(records),
        parts.cluster_follower().lead(),
        admission::lead(hub, state, roster, peers),
        migration,
        switch::lead(parts.migrator()),
        state.keep_stored(),
        settings::lead(hub, state, roster, health, dialer)
    );
}

async fn take_over(
    hub: &Hub,
    state: &Arc<State>,
    roster: &Roster,
    reclaimed: &Reclaimed,
) -> Result<(), ControlError> {
    // The process that this one replaces may have written since it was read.
    state.reload().await?;
    state.allow_commits(true).await;
    let in_fleet = roster.in_fleet();
    state
        .commit(|record| {
            tasks::abandon(record);
            reclaimed.apply(record);
            // The last leader may be frozen in the middle of a step, and only a newer epoch fences it.
            let has_work = record.running().next().is_some() || record.migration.is_some();
            if in_fleet && (has_work || record.holds != Holds::default()) {
                record.topology.epoch = record.topology.epoch.next();
            }
            Ok(())
        })
        .await?;
    if in_fleet {
        hub.events.info("fleet", None, format!("proxy {} leads", hub.proxy_id));
    }
    Ok(())
}
