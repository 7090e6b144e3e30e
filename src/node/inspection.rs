//! The part of a node's capabilities that takes many requests to learn, and so is read rarely.

use std::fs;
use std::net::IpAddr;
use std::time::Duration;

use super::rewrite::rewrite_hazard;
use super::rights::{self, Denial, Denials};
use crate::net::{Connection, Dialer, NodeError};
use crate::resp::Info;

const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inspection {
    pub(super) denials: Denials,
    /// It demands a password, and has none to offer a master.
    pub(super) lacks_masterauth: bool,
    /// What keeps `CONFIG REWRITE` from working.
    pub(super) unsaved: Option<&'static str>,
    pub(super) rewrite_hazard: Option<String>,
}

impl Inspection {
    /// It changes nothing on the node, but `CLIENT PAUSE` can block it. `info` is the link's first.
    pub async fn run(
        link: &mut Connection,
        info: &Info,
        dialer: &Dialer,
        host: &str,
    ) -> Result<Inspection, NodeError> {
        let has_none =
            dialer.credentials.is_some() && link.setting("masterauth").await?.as_deref() == Some("");
        Ok(Inspection {
            lacks_masterauth: has_none && needs_login(dialer, host, link).await?,
            unsaved: unsaved(info, link.peer().ip()),
            rewrite_hazard: rewrite_hazard(link, info).await?,
            denials: rights::denials(link, dialer.user()).await?,
        })
    }

    pub(super) fn lacks(&self, command: &str) -> bool {
        self.denials.iter().any(|(need, denial)| need.command == command && *denial == Denial::Command)
    }
}

/// Short of trying to write it, only a file on this host shows its mode.
fn unsaved(info: &Info, host: IpAddr) -> Option<&'static str> {
    let file = info.get("config_file")?;
    let is_read_only = || fs::metadata(file).is_ok_and(|file| file.permissions().readonly());
    match file {
        "" => Some("no config file"),
        _ => (host.is_loopback() && is_read_only()).then_some("a read-only config file"),
    }
}

async fn needs_login(dialer: &Dialer, host: &str, link: &Connection) -> Result<bool, NodeError> {
    let mut anonymous = Connection::connect(dialer, host, &[link.peer()], TIMEOUT).await?;
    match anonymous.call(&["PING"]).await {
        Err(NodeError::Refused(reply)) => Ok(reply.starts_with("NOAUTH") || reply.starts_with("NOPERM")),
        reply => reply.map(|_| false),
    }
}
