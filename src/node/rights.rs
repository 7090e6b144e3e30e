//! Which of the commands that keyway uses a node denies it, found without running any.

use crate::net::{Connection, NodeError, is_forbidden};
use crate::resp::Value;

/// A command that keyway uses.
#[derive(Debug, PartialEq, Eq)]
pub struct Need {
    pub command: &'static str,
    /// Enough to pass the check of their number.
    args: &'static str,
    /// What is lost without it.
    pub loss: &'static str,
}

const fn need(command: &'static str, args: &'static str, loss: &'static str) -> Need {
    Need { command, args, loss }
}

static NEEDS: [Need; 18] = [
    need("REPLICAOF", "host port", "keyway cannot change its role"),
    need("CLIENT SETNAME", "a", "links cannot be named, and so not fenced"),
    need("CLIENT KILL", "ID 0", "stale links cannot be ended, nor a silent master tested"),
    need("CLIENT PAUSE", "0", "a switchover cannot stop writers that bypass keyway"),
    need("CLIENT UNBLOCK", "0", "blocked commands hold up switchovers and moves"),
    need("CLIENT TRACKING", "ON", "slots cannot move off it"),
    need("CONFIG GET", "port", "keyway cannot see its limits and ports"),
    need("CONFIG REWRITE", "", "failover works, but the node forgets its role at a restart"),
    need("ACL SETUSER", "a off", "it cannot be fenced against a proxy that is out of date"),
    need(
        "PUBLISH",
        "__keyway__:heartbeat a",
        "clients cannot publish, and no heartbeat shows which replicas fall behind",
    ),
    need("WAIT", "0 0", "clients cannot run it"),
    need("MULTI", "", "clients' transactions fail"),
    need("SET", "__keyway__:check a", "clients cannot run it"),
    need("DEL", "__keyway__:check", "clients cannot run it"),
    need("SCAN", "0", "slots cannot move off it"),
    need("DUMP", "__keyway__:check", "slots cannot move off it"),
    need("RESTORE", "__keyway__:check 0 a", "slots cannot move onto it"),
    need("MONITOR", "", "`keyway advise` cannot see its traffic, nor a monitor what scripts call"),
];

impl Need {
    fn words<'a>(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.command.split(' ').chain(self.args.split_whitespace())
    }
}

/// What about a request the node objects to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    /// It is renamed, unknown or forbidden.
    Command,
    Key,
    Channel,
}

impl Denial {
    fn read(reason: &str) -> Denial {
        match reason.split_once(" to access ") {
            Some((_, what)) if what.contains("channel") => Denial::Channel,
            Some(_) => Denial::Key,
            None => Denial::Command,
        }
    }
}

pub type Denials = Vec<(&'static Need, Denial)>;

/// What the node denies `user`, as far as it will say. Drop the link after an error.
pub async fn denials(link: &mut Connection, user: &str) -> Result<Denials, NodeError> {
    let verdicts = if link.call_if_allowed(&["ACL", "DRYRUN", user, "PING"]).await?.is_some() {
        dry_run(link, user).await?
    } else if link.call_if_allowed(&["MULTI"]).await?.is_some() {
        queue_and_discard(link).await?
    } else {
        look_up(link).await?
    };
    Ok(NEEDS.iter().zip(verdicts).filter_map(|(need, denial)| Some((need, denial?))).collect())
}

type Verdicts = Result<Vec<Option<Denial>>, NodeError>;

async fn dry_run(link: &mut Connection, user: &str) -> Verdicts {
    let request = |need: &Need| ["ACL", "DRYRUN", user].into_iter().chain(need.words()).collect();
    ask_each(link, request, |reply| match reply {
        Value::Error(error) => error.ends_with("not found").then_some(Denial::Command),
        verdict => verdict.as_str().filter(|verdict| *verdict != "OK").map(Denial::read),
    })
    .await
}

/// Redis 6.2 has no `ACL DRYRUN`, but it checks each command that an open transaction queues.
async fn queue_and_discard(link: &mut Connection) -> Verdicts {
    let verdict = |reply: &Value| match reply {
        Value::Error(error) if is_forbidden(error) => Some(Denial::read(error)),
        _ => None,
    };
    let verdicts = ask_each(link, |need| need.words().collect(), verdict).await?;
    link.call_if_allowed(&["DISCARD"]).await?;
    Ok(verdicts)
}

/// On a node that forbids `MULTI` too, only the commands that it lacks can be found.
async fn look_up(link: &mut Connection) -> Verdicts {
    let request = |need: &Need| ["COMMAND", "INFO"].into_iter().chain(need.words().take(1)).collect();
    let unknown =
        ask_each(link, request, |reply| (reply.items() == [Value::Null]).then_some(Denial::Command));
    let verdicts = NEEDS.iter().zip(unknown.await?);
    Ok(verdicts
        .map(|(need, denial)| denial.or((need.command == "MULTI").then_some(Denial::Command)))
        .collect())
}

async fn ask_each<'a>(
    link: &mut Connection,
    request: impl Fn(&Need) -> Vec<&'a str>,
    verdict: impl Fn(&Value) -> Option<Denial>,
) -> Verdicts {
    NEEDS.iter().for_each(|need| link.queue(&request(need)));
    link.flush().await?;
    let mut verdicts = Vec::new();
    for _ in &NEEDS {
        verdicts.push(verdict(&link.reply().await?));
    }
    Ok(verdicts)
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(reply: &Value) {
    let _ = reply.as_str().map(Denial::read);
}
