//! Runs the verbs that are clients of the admin API.

use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail};
use hyper::Method;
use serde_json::{Value, json};

use super::args::{Remote, TopologyVerb};
use super::client::{Client, encode, read};
use super::follow::{self, Waiting};
use super::output::{self, count, one_line, several};
use super::table::Table;
use super::{input, status};
use crate::admin::HotKey;
use crate::config::read_json;
use crate::control::advise::Advice;
use crate::control::api::{Frozen, Location, Operation, TopologyDocument};
use crate::hub::Event;

pub async fn run(verb: Remote, client: &Client) -> Result<()> {
    let post = async |path: &str, body| client.change(Method::POST, path, body).await;
    match verb {
        Remote::Status => status::show(client).await,
        Remote::Health => {
            client.ready().await?;
            client.show(json!({"ready": true}), |_: Value| "ready".to_owned())
        }
        Remote::Locate { key, db } => {
            let db = db.map(|db| format!("&db={db}")).unwrap_or_default();
            client.show(client.get(&format!("/locate?key={}{db}", encode(key.as_bytes()))).await?, location)
        }
        Remote::Events { limit } => client.show(client.get(&format!("/events?limit={limit}")).await?, events),
        Remote::Scripts => client.show(client.get("/scripts").await?, super::scripts::describe),
        Remote::Hotkeys { limit } => {
            client.show(client.get(&format!("/hotkeys?limit={limit}")).await?, hot_keys)
        }
        Remote::Advise { seconds, apply, waiting } => {
            let operation =
                waiting.conclude(client, post("/advice", json!({"seconds": seconds})).await?).await?;
            follow::succeeded(&operation)?;
            match operation.result.filter(|_| apply) {
                Some(advice) => apply_advice(client, read(&advice)?).await,
                None => Ok(()),
            }
        }
        Remote::Monitor(verb) => verb.run(client).await,
        Remote::Audit(waiting) => waiting.finish(client, post("/audit", json!({})).await?).await,
        Remote::Shard(verb) => verb.run(client).await,
        Remote::Replica(verb) => verb.run(client).await,
        Remote::Switchover(verb) => verb.run(client).await,
        Remote::Move(verb) => verb.run(client).await,
        Remote::Rebalance(verb) => verb.run(client).await,
        Remote::Pin(verb) => verb.run(client).await,
        Remote::Placement(verb) => verb.run(client).await,
        Remote::Backup(verb) => verb.run(client).await,
        Remote::Restore(verb) => verb.run(client).await,
        Remote::Operations => client.show(client.get("/operations").await?, |all: Vec<Operation>| {
            if all.is_empty() { "no operations yet".to_owned() } else { status::operations(&all).to_string() }
        }),
        Remote::Wait { id } => {
            let operation = client.get(&operation_path(client, id).await?).await?;
            Waiting::default().finish(client, operation).await
        }
        Remote::Cancel { id, waiting } => {
            let operation = post(&(operation_path(client, id).await? + "/cancel"), json!({})).await?;
            let ended = waiting.conclude(client, operation).await?;
            ended.error.iter().for_each(|error| output::note(format!("it failed: {}", one_line(error))));
            Ok(())
        }
        Remote::Dismiss { shard } => {
            let left =
                client.change(Method::DELETE, &format!("/losses/{}", encode(shard)), json!({})).await?;
            client.show(left, |_: Value| "dismissed".to_owned())
        }
        Remote::Freeze => client.show(post("/freeze", json!({})).await?, frozen),
        Remote::Unfreeze => client.show(post("/unfreeze", json!({})).await?, frozen),
        Remote::Topology(TopologyVerb::Export) => {
            output::print_json(&client.get::<Value>("/topology").await?)
        }
        Remote::Topology(TopologyVerb::Import { file }) => {
            let export =
                read_json(input::read(&file)?.as_bytes()).map_err(anyhow::Error::msg).with_context(|| {
                    format!("{} is not the output of `keyway topology export`", file.display())
                })?;
            client.show(client.change(Method::PUT, "/topology", export).await?, |now: TopologyDocument| {
                format!("imported: {} at epoch {}", several(now.shards.len(), "shard"), now.epoch.0)
            })
        }
    }
}

/// Reports on stderr, since the advice alone is the result.
async fn apply_advice(client: &Client, advice: Advice) -> Result<()> {
    if advice.changed {
        let started = client.change(Method::POST, "/placement", json!({"pins": advice.pins})).await?;
        follow::succeeded(&read(&follow::follow(client, started).await?)?)?;
    }
    output::note(if advice.changed { "The pins are in force." } else { "These pins were in force already." });
    Ok(())
}

/// The path of the operation `id`, or of the only one that is running.
async fn operation_path(client: &Client, id: Option<String>) -> Result<String> {
    if let Some(id) = id {
        return Ok(format!("/operations/{}", encode(id)));
    }
    let mut running: Vec<Operation> = client.get("/operations").await?;
    running.retain(Operation::is_running);
    match &running[..] {
        [only] => Ok(format!("/operations/{}", only.id)),
        [] => bail!("no operation is running; `keyway operations` lists the latest"),
        _ => bail!("several operations are running; name one by its id\n{}", status::operations(&running)),
    }
}

fn location(Location { slot, shard, master, pin }: Location) -> String {
    let pinned = pin.map(|pin| format!(", by the pin {pin:?}")).unwrap_or_default();
    one_line(&format!("slot {slot} on shard {shard} ({master}){pinned}"))
}

fn events(events: Vec<Event>) -> String {
    let row = |event: Event| [event.time, event.kind, event.shard.unwrap_or("-".to_owned()), event.message];
    Table::new(["TIME", "KIND", "SHARD", "WHAT HAPPENED"], events.into_iter().map(row)).to_string()
}

fn hot_keys(keys: Vec<HotKey>) -> String {
    if keys.is_empty() {
        return "no key stands out".to_owned();
    }
    let row = |HotKey { key, length, db, shard, requests }| {
        let key = if key.is_empty() || key.trim() != key { format!("\"{key}\"") } else { key };
        let rest = length.map(|length| format!("… ({})", several(length, "byte"))).unwrap_or_default();
        [count(requests), shard, db.to_string(), key + &rest]
    };
    Table::new([">REQUESTS", "SHARD", ">DB", "KEY"], keys.into_iter().map(row)).to_string()
}

fn frozen(Frozen { frozen }: Frozen) -> String {
    let text = if frozen {
        "frozen: nothing fails over or is repaired until `keyway unfreeze`"
    } else {
        "unfrozen: automatic changes are on"
    };
    text.to_owned()
}
