//! `keyway monitor`: prints the requests of every proxy as they come.

use std::fmt::Write;

use anyhow::{Context, Result, bail};
use clap::Args;

use super::client::{Client, encode};
use super::output::{self, one_line};
use crate::admin::MonitorLine;

#[derive(Args)]
pub struct Monitor {
    /// Only requests with a key that matches
    #[arg(long, value_name = "GLOB")]
    key: Option<String>,
    /// Only this user's requests
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Only this command, such as SET or "XGROUP CREATE"
    #[arg(long, value_name = "NAME")]
    command: Option<String>,
}

impl Monitor {
    pub async fn run(self, client: &Client) -> Result<()> {
        let options = [("key", self.key), ("user", self.user), ("command", self.command)];
        let query =
            options.iter().filter_map(|(name, value)| Some(format!("{name}={}", encode(value.as_ref()?))));
        let mut stream = client.follow(&format!("/monitor?{}", query.collect::<Vec<_>>().join("&"))).await?;
        while let Some(lines) = stream.next().await.context("the proxy's stream broke off")? {
            let mut shown = String::new();
            for json in String::from_utf8_lossy(&lines).lines().filter(|line| !line.is_empty()) {
                // A newer proxy may have other kinds of line.
                match serde_json::from_str(json).ok().and_then(render) {
                    Some(_) if client.prints_json => shown.extend([json, "\n"]),
                    Some(text) => shown.extend([&one_line(&text), "\n"]),
                    None => {}
                }
            }
            if !shown.is_empty() && !output::print_while_read(shown)? {
                return Ok(());
            }
        }
        bail!("the proxy has ended the stream")
    }
}

/// A request's line. News of a proxy goes to stderr.
fn render(line: MonitorLine) -> Option<String> {
    match line {
        MonitorLine::Watching { proxy } => output::note(one_line(&format!("watching proxy {proxy}"))),
        MonitorLine::Lost { proxy, reason } => {
            output::note(one_line(&format!("lost proxy {proxy}: {reason}")))
        }
        MonitorLine::Request { proxy, time, db, client, user, name, script, args } => {
            let name = if name.is_empty() { name } else { format!(" name={name}") };
            let script = if script { " lua" } else { "" };
            let mut text = format!("{time:.6} proxy={proxy} user={user}{name} [{db} {client}{script}]");
            // Writing to a string cannot fail.
            args.iter().for_each(|arg| _ = write!(text, " \"{arg}\""));
            return Some(text);
        }
    }
    None
}
