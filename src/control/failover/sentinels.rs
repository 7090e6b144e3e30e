//! Asks Sentinels who the masters are.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch;

use crate::control::nodes::sentinel::{Named, ask, connect};
use crate::control::state::Records;
use crate::hub::Hub;
use crate::net::NodeError;
use crate::topology::Address;

const POLL: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(500);

/// For each Sentinel that answers, the masters that it names, by shard name.
pub type Answers = HashMap<Address, HashMap<String, Named>>;

/// The answer with the highest epoch for `shard`.
pub fn newest(answers: &Answers, shard: &str) -> Option<Named> {
    let named = answers.values().filter_map(|masters| masters.get(shard));
    named.max_by_key(|named| (named.epoch, &named.master)).cloned()
}

/// Keeps `answers` up to date with the Sentinels of the config in force.
pub async fn run(hub: &Hub, records: &Records, answers: &watch::Sender<Answers>) {
    let configured = || hub.settings().config.failover.sentinels.clone();
    loop {
        let sentinels = configured();
        let reloaded = async {
            while configured() == sentinels {
                tokio::time::sleep(RETRY).await;
            }
        };
        tokio::select! {
            () = reloaded => {}
            _ = join_all(sentinels.iter().map(|at| follow(hub, records, at, answers))), if !sentinels.is_empty() => {}
        }
        answers.send_replace(Answers::new());
    }
}

async fn follow(hub: &Hub, records: &Records, sentinel: &Address, answers: &watch::Sender<Answers>) {
    let mut complaint = None;
    let mut complain = |new: Option<String>| {
        if let Some(message) = new.as_ref().filter(|_| new != complaint) {
            hub.events.warn("sentinel", None, format!("the Sentinel {sentinel} {message}"));
        }
        complaint = new;
    };
    loop {
        let failure: Result<(), NodeError> = async {
            let mut link = connect(&hub.settings(), sentinel).await?;
            loop {
                let (mut masters, mut unknown) = (HashMap::new(), None);
                for shard in &records.latest().topology.shards {
                    match ask(&mut link, &shard.name).await? {
                        Some(named) => drop(masters.insert(shard.name.clone(), named)),
                        None => unknown = Some(format!("knows no master named {:?}", shard.name)),
                    }
                }
                complain(unknown);
                answers
                    .send_if_modified(|all| all.insert(sentinel.clone(), masters.clone()) != Some(masters));
                tokio::time::sleep(POLL).await;
            }
        }
        .await;
        complain(failure.err().map(|error| format!("cannot be asked: {error}")));
        answers.send_if_modified(|all| all.remove(sentinel).is_some());
        tokio::time::sleep(RETRY).await;
    }
}
