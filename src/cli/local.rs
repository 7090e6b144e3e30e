//! Runs the verbs that need no running proxy.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::Command;

use super::args::{Local, StateVerb};
use super::input;
use super::output::{self, one_line, several};
use crate::config::{Config, twemproxy};
use crate::control::api::check_nodes;
use crate::hub::Settings;
use crate::{app, control};

/// `command` describes the whole command line, for the completions.
pub async fn run(verb: Local, command: fn() -> Command) -> Result<()> {
    match verb {
        Local::Run { file, takeover, state_file, accept_misplaced, reclaim_nodes, restore } => {
            app::run(app::Options {
                config: file.config,
                takeover,
                state_file,
                accept_misplaced,
                reclaim_nodes,
                restore,
            })
            .await
        }
        Local::Demo { port, admin_port, node_port } => {
            app::demo(app::Ports { client: port, admin: admin_port, first_node: node_port }).await
        }
        Local::Check { file, nodes } => check(&file.config, nodes).await,
        Local::ImportTwemproxy { file, pool } => {
            let imported = twemproxy::import(&input::read(&file)?, pool.as_deref())
                .with_context(|| format!("cannot import {}", file.display()))?;
            // The result usually goes straight into a file, where nobody would see them.
            for warning in imported.lines().filter_map(|line| line.strip_prefix("# Warning:")) {
                output::note(format!("warning:{warning}"));
            }
            output::print(imported)
        }
        Local::ImportCluster(import) => import.run().await,
        Local::State(StateVerb::MoveToEtcd { state_file, file }) => {
            output::print(control::move_to_etcd(&load(&file.config)?, &state_file).await?)
        }
        Local::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command(), "keyway", &mut script);
            output::print(String::from_utf8(script)?)
        }
    }
}

fn load(path: &Path) -> Result<Config> {
    let config = Config::load(path)?;
    config.warnings.iter().for_each(|warning| output::note(format!("warning: {warning}")));
    Ok(config)
}

async fn check(path: &Path, with_nodes: bool) -> Result<()> {
    // Loads the certificates too, as a start would.
    let settings = Settings::load(load(path)?, "check")?;
    let shards = &settings.config.shards;
    let replicas: usize = shards.iter().map(|shard| shard.replicas.len()).sum();
    let (shards, replicas) = (several(shards.len(), "shard"), several(replicas, "replica"));
    output::print(format!("{} is valid: {shards}, {replicas}", path.display()))?;
    if !with_nodes {
        return Ok(());
    }
    let findings = check_nodes(&settings).await;
    findings.iter().try_for_each(|finding| output::print(one_line(&finding.to_string())))?;
    let errors = findings.iter().filter(|finding| finding.flaw.is_error()).count();
    ensure!(errors == 0, "the nodes are not ready: {}", several(errors, "error"));
    output::print(format!("the nodes are ready: {}", several(findings.len(), "warning")))
}
