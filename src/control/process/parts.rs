//! Builds control's parts and connects them. Only the process and the API see them all.

use std::sync::Arc;

use crate::control::advise::Adviser;
use crate::control::backup::{Agents, Backups};
use crate::control::cluster::ClusterFollower;
use crate::control::failover::Supervisor;
use crate::control::fleet::Settler;
use crate::control::fleet::fence_refresher::FenceRefresher;
use crate::control::health::{Health, Prober, Publisher, RefusalHistory};
use crate::control::migrate::{Migrator, Planner};
use crate::control::nodes::NodeDialer;
use crate::control::state::{Operations, Records, Roster, State};
use crate::hub::Hub;
use crate::store::{Record, Store};
use crate::topology::Address;

#[derive(Clone)]
pub struct Parts {
    pub hub: Arc<Hub>,
    pub records: Records,
    pub roster: Roster,
    pub operations: Operations,
    pub state: Arc<State>,
    pub health: Health,
    pub publisher: Arc<Publisher>,
    pub dialer: NodeDialer,
    pub settler: Arc<Settler>,
    pub refusals: RefusalHistory,
    pub agents: Agents,
}

impl Parts {
    /// Publishes the first view.
    pub fn new(hub: Arc<Hub>, store: Arc<dyn Store>, record: Record, admin: Address) -> Parts {
        let records = Records::new(record);
        let roster = Roster::new(hub.proxy_id.clone(), admin);
        let operations = Operations::new(records.clone());
        let health = Health::new(records.clone());
        let dialer = NodeDialer::new(hub.clone(), records.clone(), health.clone());
        let publisher =
            Arc::new(Publisher::new(hub.clone(), records.clone(), roster.clone(), health.clone()));
        let publish = {
            let publisher = publisher.clone();
            move || publisher.publish()
        };
        publish();
        let state = Arc::new(State::new(
            hub.clone(),
            store.clone(),
            records.clone(),
            roster.clone(),
            operations.clone(),
            publish,
        ));
        let settler = Arc::new(Settler::new(
            hub.clone(),
            store,
            state.clone(),
            roster.clone(),
            publisher.clone(),
            dialer.clone(),
        ));
        Parts {
            hub,
            records,
            roster,
            operations,
            state,
            health,
            publisher,
            dialer,
            settler,
            refusals: Default::default(),
            agents: Agents::default(),
        }
    }

    pub fn prober(&self) -> Prober {
        let Parts { hub, records, roster, health, publisher, .. } = self.clone();
        Prober { hub, records, roster, health, publisher }
    }

    pub fn fence_refresher(&self) -> FenceRefresher {
        let Parts { hub, state, dialer, settler, .. } = self.clone();
        FenceRefresher { hub, state, dialer, settler }
    }

    pub fn supervisor(&self) -> Supervisor {
        let Parts { hub, state, roster, health, dialer, settler, .. } = self.clone();
        Supervisor { hub, state, roster, health, dialer, settler }
    }

    pub fn cluster_follower(&self) -> ClusterFollower {
        let Parts { hub, state, dialer, settler, .. } = self.clone();
        ClusterFollower { hub, state, dialer, settler }
    }

    pub fn migrator(&self) -> Migrator {
        let Parts { hub, state, records, operations, health, dialer, settler, .. } = self.clone();
        Migrator { hub, state, records, operations, health, dialer, settler }
    }

    pub fn planner(&self) -> Planner<'_> {
        let Parts { hub, state, operations, dialer, records, settler, .. } = self;
        Planner { hub, state, operations, dialer, records, settler }
    }

    pub fn backups(&self) -> Backups {
        let Parts { hub, state, operations, roster, health, dialer, settler, agents, .. } = self.clone();
        Backups { hub, state, operations, roster, health, dialer, settler, agents }
    }

    pub fn adviser(&self) -> Adviser {
        let Parts { hub, records, operations, dialer, settler, .. } = self.clone();
        Adviser { hub, records, operations, dialer, settler }
    }
}
