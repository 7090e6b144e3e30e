//! Runs failover and migration for as long as this proxy leads.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::api::ApiError;
use super::context::Context;
use super::operations::abandon_surveys;
use super::resignation::{self, Resignation};
use super::roster::Fleet;
use super::{failover, fence_refresher, migrate, node_settings};
use crate::store::Holds;

const RETRY: Duration = Duration::from_millis(500);

/// Leads whenever this proxy is `standing` and elected. `leading` is true for the whole of each term.
pub async fn run(context: Arc<Context>, mut standing: watch::Receiver<bool>, leading: watch::Sender<bool>) {
    let mut fleet = context.roster.changes();
    let elected =
        |fleet: &Fleet| fleet.cut_off.is_none() && fleet.leader.as_ref() == Some(&context.hub.proxy_id);
    let mut resignation = Resignation::default();
    loop {
        let mut until = async |due: bool| {
            while (*standing.borrow_and_update() && elected(&fleet.borrow_and_update())) != due {
                tokio::select! {
                    Ok(()) = standing.changed() => {}
                    _ = fleet.changed() => {}
                }
            }
        };
        until(true).await;
        leading.send_replace(true);
        let resigns = tokio::select! {
            biased;
            () = until(false) => false,
            () = term(&context) => false,
            () = resignation.due(&context) => true,
        };
        context.allow_commits(false).await;
        context.progress.lock().clear();
        leading.send_replace(false);
        if resigns {
            resignation::abstain(&context).await;
        }
    }
}

async fn term(context: &Arc<Context>) {
    let mut last_error = None;
    while let Err(error) = take_over(context).await {
        if last_error.replace(error.clone()).as_ref() != Some(&error) {
            tracing::warn!("cannot take the lead yet: {error}");
        }
        tokio::time::sleep(RETRY).await;
    }
    let migration = async {
        if context.record().migration.is_some() {
            // Kills what the last leader's copier has in flight. A flip insists on it again.
            let _ = context.settle().await;
        }
        migrate::lead(context.clone()).await;
    };
    tokio::join!(
        fence_refresher::run(context),
        failover::lead(context.clone()),
        migration,
        context.keep_stored(),
        node_settings::lead(context)
    );
}

async fn take_over(context: &Arc<Context>) -> Result<(), ApiError> {
    // The process that this one replaces may have written since it was read.
    if let Some(record) = context.store.load().await? {
        context.adopt(record);
    }
    context.allow_commits(true).await;
    let in_fleet = context.roster.in_fleet();
    context
        .commit(|record| {
            abandon_surveys(record);
            context.reclaimed.lock().apply(record);
            // The last leader may be asleep in mid-step, and only a newer epoch fences it.
            let has_work = record.running().next().is_some() || record.migration.is_some();
            if in_fleet && (has_work || record.holds != Holds::default()) {
                record.topology.epoch = record.topology.epoch.next();
            }
            Ok(())
        })
        .await?;
    if in_fleet {
        context.hub.events.info("fleet", None, format!("proxy {} leads", context.hub.proxy_id));
    }
    Ok(())
}
