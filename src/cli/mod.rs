//! The command line: reads the arguments, runs one verb, and turns its outcome into an exit status.

mod args;
mod backup;
mod changes;
mod client;
mod follow;
mod import_cluster;
mod input;
mod local;
mod monitor;
mod output;
mod pin;
mod pin_file;
mod remote;
mod results;
mod scripts;
mod status;
mod table;

use std::process::ExitCode;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, Command, CommandFactory, FromArgMatches, Subcommand};

use args::{Cli, Local, Verb};
use client::Client;

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|verb| verb == crate::lua::VERB) {
        return crate::lua::serve();
    }
    let outcome = run(parse());
    match &outcome {
        Ok(()) => {}
        // In the log's format, so that a JSON log holds nothing but JSON.
        Err(error) if tracing::dispatcher::has_been_set() => tracing::error!("{error:#}"),
        Err(error) => output::note(format!("error: {error:#}")),
    }
    crate::app::flush_log();
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(cli: Cli) -> Result<()> {
    // One thread serves control and admin; the workers have their own.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = match cli.verb {
        Verb::Local(verb) => runtime.block_on(local::run(verb, command)),
        Verb::Remote(verb) => {
            let url =
                cli.target.url().unwrap_or_else(|problem| wrong_usage(ErrorKind::InvalidValue, problem));
            runtime.block_on(remote::run(verb, &Client::new(url, cli.target)?))
        }
    };
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

/// Exits with 2 on wrong usage.
fn parse() -> Cli {
    let matches = command().get_matches();
    if let Some(verb) = matches.subcommand_name().filter(|verb| Local::has_subcommand(verb))
        && let Some(option) = admin_options()
            .iter()
            .find(|option| matches.value_source(option.get_id().as_str()) == Some(ValueSource::CommandLine))
    {
        let name = option.get_long().unwrap_or_default();
        wrong_usage(ErrorKind::ArgumentConflict, format!("`keyway {verb}` takes no --{name}"));
    }
    Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// The admin options may stand anywhere on the line, but only the verbs that use them show them.
fn command() -> Command {
    let hidden: Vec<_> = admin_options().into_iter().map(|option| option.hide(true)).collect();
    let cert_key = admin_options().into_iter().filter(|option| option.get_long() == Some("key"));
    Cli::command().mut_subcommands(|verb| match verb.get_name() {
        "import-cluster" => verb.args(hidden.iter().cloned().map(without_tls_name)),
        // There, `--key` is a Redis key.
        "monitor" => verb.args(cert_key.clone().map(|option| option.long("cert-key"))),
        name if Local::has_subcommand(name) => verb.args(&hidden),
        _ => verb,
    })
}

/// Frees the names for a verb that dials other servers, to which the admin API's certificates must not go.
fn without_tls_name(option: Arg) -> Arg {
    match option.get_long() {
        Some("cacert") => option.long("admin-cacert"),
        Some("cert") => option.long("admin-cert"),
        Some("key") => option.long("admin-key"),
        _ => option,
    }
}

fn admin_options() -> Vec<Arg> {
    Cli::command().get_arguments().filter(|option| option.is_global_set()).cloned().collect()
}

fn wrong_usage(kind: ErrorKind, problem: impl std::fmt::Display) -> ! {
    command().error(kind, problem).exit()
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(file: &[u8]) {
    backup::fuzz(file);
    let text = String::from_utf8_lossy(file);
    let _ = (client::Url::parse(&text), changes::weight(&text), pin_file::read(&text, "pins".as_ref()));
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arguments_are_consistent() {
        super::command().debug_assert();
    }
}
