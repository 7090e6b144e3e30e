//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::app;

#[derive(Parser)]
enum Verb {
    Run {
        #[arg(long, default_value = "proxy.toml")]
        config: PathBuf,
        #[arg(long)]
        accept_misplaced: bool,
        #[arg(long)]
        reclaim_nodes: bool,
        #[arg(long)]
        restore: Option<PathBuf>,
        #[arg(long)]
        takeover: bool,
    },
}

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    let Verb::Run { config, accept_misplaced, reclaim_nodes, restore, takeover } = Verb::parse();
    let options = app::Options { config, accept_misplaced, reclaim_nodes, restore, takeover };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(anyhow::Error::from).and_then(|runtime| runtime.block_on(app::run(options))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
