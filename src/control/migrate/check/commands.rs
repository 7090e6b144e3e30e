//! Tries on each master the commands that every move needs, in forms that change nothing.

use std::time::Duration;

use futures_util::future::try_join_all;

use crate::control::copy::fault::Fault;
use crate::control::copy::masters::{Masters, about, failure};
use crate::control::migrate::diff::Ends;
use crate::net::{Connection, NodeError};
use crate::resp::Protocol;
use crate::topology::{Shard, ShardId};

/// No link has this id.
const NO_LINK: &str = "9223372036854775807";
/// How long a write is waited for, on a master that has just answered everything else.
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn are_allowed(masters: &Masters, ends: &Ends) -> Result<(), Fault> {
    let shards = &ends.sources | &ends.targets;
    try_join_all(shards.iter().map(|id| try_on(masters, *id, ends.sources.contains(id)))).await.map(drop)
}

async fn try_on(masters: &Masters, id: ShardId, is_source: bool) -> Result<(), Fault> {
    let shard = masters.shard(id)?;
    let (mut link, version) = masters.connect_with_version(shard, Protocol::Resp2).await?;
    if !version.is_at_least((6, 2)) {
        let what = format!("runs {version}; a move needs Redis 6.2 or later, or Valkey");
        return Err(Fault::Fatal(about(shard, &what)));
    }
    let no_key = format!("keyway:no-such-key:{:032x}", fastrand::u128(..));
    let mut requests = vec![
        ("TIME", vec!["TIME"]),
        ("COMMAND INFO", vec!["COMMAND", "INFO", "UNLINK"]),
        ("CLIENT LIST", vec!["CLIENT", "LIST", "ID", NO_LINK]),
        ("CLIENT KILL", vec!["CLIENT", "KILL", "ID", NO_LINK]),
    ];
    if is_source {
        requests.push(("MEMORY USAGE", vec!["MEMORY", "USAGE", &no_key]));
        requests.extend(shard.in_cluster.then(|| ("CLUSTER NODES", vec!["CLUSTER", "NODES"])));
        requests.push(("HELLO", vec!["HELLO", "3"]));
        requests.push(("CLIENT TRACKING", vec!["CLIENT", "TRACKING", "OFF"]));
    }
    for (name, request) in requests {
        try_one(&mut link, shard, name, &request).await?;
    }
    // `CLIENT PAUSE WRITE` delays only commands that are allowed; a refusal comes at once.
    let unlink = ["UNLINK", &no_key];
    tokio::time::timeout(WRITE_TIMEOUT, try_one(&mut link, shard, "UNLINK", &unlink)).await.unwrap_or(Ok(()))
}

async fn try_one(link: &mut Connection, shard: &Shard, name: &str, request: &[&str]) -> Result<(), Fault> {
    match link.call(request).await {
        // The user may run it, only not on the made-up key.
        Err(NodeError::Refused(reply)) if reply.starts_with("NOPERM") && reply.contains("to access") => {
            Ok(())
        }
        // A cluster's master looks at the key's slot only once the command is allowed.
        Err(NodeError::Refused(reply)) if reply.starts_with("MOVED ") && shard.in_cluster => Ok(()),
        // A shard that joins gets its replicas attached later.
        Err(NodeError::Refused(reply)) if reply.starts_with("NOREPLICAS") => Ok(()),
        Err(error) if error.is_forbidden() => {
            let what =
                format!("does not allow {name}, which a move needs ({error}); allow it for keyway's user");
            Err(Fault::Fatal(about(shard, &what)))
        }
        reply => reply.map(drop).map_err(|error| failure(shard, error)),
    }
}
