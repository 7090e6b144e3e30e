//! `keyway backup` and `keyway restore`. The leader does the work, and calls on the [`agent`] here for
//! the files.

mod agent;
mod checksum;
mod destination;
mod rdb;
mod server;
mod source;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{Args, value_parser};
use hyper::Method;
use serde_json::{Value, json};

use self::agent::{Agent, Files};
use self::destination::Destination;
use self::server::Servers;
use self::source::Source;
use super::client::{Client, read};
use super::follow;
use super::output::{self, bytes, count, one_line, several, word};
use super::table::Table;
use crate::app::Signals;
use crate::control::api::Operation;
use crate::control::backup::{BackupPlan, Restored};

const LOST: &str = "lost the proxy; run the same command again";

#[derive(Args)]
pub struct Backup {
    /// A folder on this machine that holds no backup yet; it is created if need be
    dir: PathBuf,
    /// Copy the keys as a move does, even where a node could fork
    #[arg(long)]
    no_fork: bool,
    /// Show where each shard's keys would come from, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Copy at most this many keys a second; implies --no-fork
    #[arg(long, value_name = "N", aliases = ["rate", "rate-limit"], value_parser = value_parser!(u64).range(1..))]
    max_keys_per_second: Option<u64>,
    #[command(flatten)]
    servers: Servers,
}

#[derive(Args)]
pub struct Restore {
    /// A backup's folder, or the RDB file of any Redis or Valkey, on this machine
    #[arg(value_name = "DIR|FILE")]
    path: PathBuf,
    /// Overwrite the keys and function libraries that exist already
    #[arg(long)]
    replace: bool,
    /// Make every check, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Write at most this many keys a second
    #[arg(long, value_name = "N", aliases = ["rate", "rate-limit"], value_parser = value_parser!(u64).range(1..))]
    max_keys_per_second: Option<u64>,
    #[command(flatten)]
    servers: Servers,
}

impl Backup {
    pub async fn run(self, client: &Client) -> Result<()> {
        let Backup { dir, no_fork, dry_run, max_keys_per_second, servers } = self;
        let request =
            json!({"no_fork": no_fork, "dry_run": dry_run, "max_keys_per_second": max_keys_per_second});
        if dry_run {
            Destination::check(&dir)?;
            client.show(client.change(Method::POST, "/backups", request).await?, plan)?;
            output::note("This was a dry run; nothing was written.");
            return Ok(());
        }
        let files = Files::Backup(Destination::open(&dir)?);
        run_operation(client, "/backups", request, Agent::new(files, servers), |result: Value| {
            let number = |name: &str| result[name].as_u64().unwrap_or(0);
            one_line(&format!(
                "{} has {} in {}, as of {}",
                dir.display(),
                several(number("keys"), "key"),
                bytes(number("bytes")),
                result["taken"].as_str().unwrap_or_default(),
            ))
        })
        .await
    }
}

impl Restore {
    pub async fn run(self, client: &Client) -> Result<()> {
        let Restore { path, replace, dry_run, max_keys_per_second, servers } = self;
        let request =
            json!({"replace": replace, "dry_run": dry_run, "max_keys_per_second": max_keys_per_second});
        let agent = Agent::new(Files::Restore(Source::open(&path).await?), servers);
        run_operation(client, "/restores", request, agent, |result| restored(result, dry_run)).await?;
        if dry_run {
            output::note("This was a dry run; nothing has changed.");
        }
        Ok(())
    }
}

/// Starts an operation, serves it to its end, and prints its result.
async fn run_operation<T: serde::de::DeserializeOwned>(
    client: &Client,
    path: &str,
    request: Value,
    agent: Agent,
    render: impl FnOnce(T) -> String,
) -> Result<()> {
    let running = async {
        let started = client.change(Method::POST, path, request).await?;
        let Operation { id, summary, .. } = read(&started)?;
        output::note(format!("operation {id}: {} (Ctrl-C stops it)", one_line(&summary)));
        tokio::select! {
            ended = follow::track(client, started) => ended,
            served = agent.serve(client, id) => {
                served?;
                let latest = client.get(&format!("/operations/{id}")).await.context(LOST)?;
                follow::track(client, latest).await
            }
        }
    };
    // Returning lets the agent remove what is half written.
    let Some(ended) = Signals::catch()?.unless_stopped(running).await.transpose()? else {
        bail!("interrupted; the same command can be run again")
    };
    let operation: Operation = read(&ended)?;
    match &operation.result {
        _ if client.prints_json => output::print_json(&ended)?,
        Some(result) => output::print(render(read(result)?))?,
        None => {}
    }
    follow::succeeded(&operation)
}

fn plan(plan: BackupPlan) -> String {
    let rows = plan.shards.into_iter().map(|origin| {
        [origin.shard, origin.node, word(&origin.method), count(origin.keys), bytes(origin.memory)]
    });
    Table::new(["SHARD", "FROM", "BY", ">KEYS", ">MEMORY"], rows).to_string()
}

fn restored(result: Restored, dry_run: bool) -> String {
    let Restored { keys, kept_keys, misplaced_keys, left_out_keys, function_libraries } = result;
    let verb = if dry_run { "would restore" } else { "restored" };
    let libraries = if function_libraries == 1 { "library" } else { "libraries" };
    let lines = [
        Some(format!("{verb} {} and {function_libraries} function {libraries}", several(keys, "key"))),
        (kept_keys > 0).then(|| format!("there already, and kept: {}", several(kept_keys, "key"))),
        (misplaced_keys > 0)
            .then(|| format!("found in the file of the wrong shard: {}", several(misplaced_keys, "key"))),
        (left_out_keys > 0).then(|| {
            let keys = several(left_out_keys, "key");
            format!("left out, as their shard owned nothing: {keys}; to have them, restore its file alone")
        }),
    ];
    lines.into_iter().flatten().collect::<Vec<_>>().join("\n")
}

#[cfg(any(test, fuzzing))]
pub use server::fuzz;
