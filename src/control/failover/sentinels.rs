//! Asks Sentinels who the masters are.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch;

use super::step::Named;
use crate::control::context::{Context, NODE_TIMEOUT};
use crate::hub::Settings;
use crate::net::{self, Connection, NodeError};
use crate::resp::Value;
use crate::topology::Address;

const POLL: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(500);

/// For each Sentinel that answers, the masters that it names, by shard name.
pub type Answers = HashMap<Address, HashMap<String, Named>>;

/// The newest word on `shard`.
pub fn newest(answers: &Answers, shard: &str) -> Option<Named> {
    let named = answers.values().filter_map(|masters| masters.get(shard));
    named.max_by_key(|named| (named.epoch, &named.master)).cloned()
}

/// Keeps `answers` up to date with the Sentinels of the config in force.
pub async fn run(context: &Context, answers: &watch::Sender<Answers>) {
    let configured = || context.hub.settings().config.failover.sentinels.clone();
    loop {
        let sentinels = configured();
        let reloaded = async {
            while configured() == sentinels {
                tokio::time::sleep(RETRY).await;
            }
        };
        tokio::select! {
            () = reloaded => {}
            _ = join_all(sentinels.iter().map(|at| follow(context, at, answers))), if !sentinels.is_empty() => {}
        }
        answers.send_replace(Answers::new());
    }
}

async fn follow(context: &Context, sentinel: &Address, answers: &watch::Sender<Answers>) {
    let mut complaint = None;
    let mut complain = |new: Option<String>| {
        if let Some(message) = new.as_ref().filter(|_| new != complaint) {
            context.hub.events.warn("sentinel", None, format!("the Sentinel {sentinel} {message}"));
        }
        complaint = new;
    };
    loop {
        let failure: Result<(), NodeError> = async {
            let mut link = connect(&context.hub.settings(), sentinel).await?;
            loop {
                let (mut masters, mut unknown) = (HashMap::new(), None);
                for shard in &context.record().topology.shards {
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

pub async fn connect(settings: &Settings, sentinel: &Address) -> Result<Connection, NodeError> {
    let sockets = tokio::time::timeout(NODE_TIMEOUT, net::resolve(sentinel)).await;
    let sockets = sockets.map_err(|_| NodeError::Timeout)??;
    let mut link = Connection::connect(&settings.dialer, &sentinel.host, &sockets, NODE_TIMEOUT).await?;
    if let Some(login) = &settings.config.failover.sentinel_credentials {
        let auth = ["AUTH"].into_iter().chain(login.username.as_deref()).chain([login.password.expose()]);
        link.call(&auth.collect::<Vec<_>>()).await?;
    }
    Ok(link)
}

/// `None` if the Sentinel knows no such master.
pub async fn ask(link: &mut Connection, name: &str) -> Result<Option<Named>, NodeError> {
    // The first changes its address only when the whole failover is over; the second, at the promotion.
    // In this order, the address is never older than the epoch.
    link.queue(&["SENTINEL", "MASTER", name]);
    link.queue(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", name]);
    link.flush().await?;
    let (state, address) = (link.reply().await?, link.reply().await?);
    if let Value::Error(error) = &address {
        return Err(NodeError::refused(error));
    }
    let read = || {
        let [host, port] = address.items() else { return None };
        let (host, port) = (host.as_str()?, port.as_str()?);
        let text = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        let epoch = state.field("config-epoch")?.as_integer()?.try_into().ok()?;
        Some(Named { epoch, master: text.parse().ok()? })
    };
    Ok(read())
}
