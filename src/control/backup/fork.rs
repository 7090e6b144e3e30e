//! Has a node fork at the backup's moment, as it does for a new replica, and passes its snapshot on.

use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::time::{Instant, sleep, timeout};

use super::agent::Channel;
use super::job::Backups;
use super::request::{Method, Origin};
use crate::control::copy::fault::Fault;
use crate::control::copy::link::Link;
use crate::control::copy::masters::{Masters, title};
use crate::net::{Connection, NodeError};
use crate::resp::{Info, Protocol};
use crate::topology::{Address, Shard};

const PURPOSE: &str = "backup";
/// Writers wait while a replica catches up, so one is used only if it has just done so this quickly.
const PROMPT: Duration = Duration::from_millis(20);
const PROMPT_TRIES: usize = 10;
/// How long such a replica gets to catch up under the hold.
const CATCH_UP: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(1);
/// Redis's own `repl-timeout`. A node that is still saving sends a line break every second.
const SILENCE: Duration = Duration::from_secs(60);
const MAX_HEADER_BYTES: usize = 100;
/// With these a node forks at once, and leaves no file that a restart would load.
const AT_ONCE: [(&str, &str); 2] = [("repl-diskless-sync", "yes"), ("repl-diskless-sync-delay", "0")];

/// A node that is ready to fork.
pub struct Fork {
    pub node: Address,
    master: Link,
    link: Connection,
    /// The settings that differ from [`AT_ONCE`]: each with the value that it needs, and its own.
    overrides: Vec<(&'static str, &'static str, String)>,
}

/// Whether the shard's master allows it.
pub async fn is_allowed(masters: &Masters, shard: &Shard) -> Result<bool, Fault> {
    let mut link = masters.connect(shard, Protocol::Resp2).await?;
    allows_psync(&mut link).await.map_err(|error| lost(shard, &shard.master, error))
}

async fn allows_psync(link: &mut Connection) -> Result<bool, NodeError> {
    if link.call_if_allowed(&["REPLCONF", "rdb-only", "1"]).await?.is_none() {
        return Ok(false);
    }
    // A node rejects this form for its history, but only once it has checked the user's rights.
    match link.call(&["PSYNC", "?", "-1", "FAILOVER"]).await {
        Err(NodeError::Refused(reply)) => Ok(reply.starts_with("ERR PSYNC FAILOVER")),
        other => other.map(|_| false),
    }
}

impl Fork {
    /// Picks a replica that keeps up, if `with_replicas`, or else the master. `None` while that is saving.
    pub async fn prepare(
        backups: &Backups,
        masters: &Masters,
        shard: &Shard,
        with_replicas: bool,
    ) -> Result<Option<Fork>, Fault> {
        let mut healthy: Vec<_> = shard.nodes().skip(1).filter(|_| with_replicas).collect();
        backups.health.look_now(shard, |snapshot| healthy.retain(|node| snapshot.is_healthy(node)));
        for replica in healthy {
            if let Ok(Some(mut fork)) = Fork::open(masters, shard, replica).await
                && fork.keeps_up().await
            {
                return Ok(Some(fork));
            }
        }
        Fork::open(masters, shard, &shard.master).await
    }

    async fn open(masters: &Masters, shard: &Shard, node: &Address) -> Result<Option<Fork>, Fault> {
        let master = masters.link(shard.id).await?;
        let opening = async {
            let (mut link, handshake) = masters.dialer.connect(node, PURPOSE, Protocol::Resp2).await?;
            if is_saving(&handshake.info) {
                return Ok(None);
            }
            if !allows_psync(&mut link).await? {
                return Err(NodeError::refused("that PSYNC is forbidden"));
            }
            // Valkey otherwise writes an older format, which lacks TTLs on hash fields.
            if let Some(version) = handshake.info.get("valkey_version") {
                link.call_if_allowed(&["REPLCONF", "version", version]).await?;
            }
            // Without `capa eof` a node forks at once too, but by way of its disk.
            let overrides = overrides(&mut link).await?;
            if overrides.is_some() {
                link.call(&["REPLCONF", "capa", "eof"]).await?;
            }
            Ok(Some(Fork { node: node.clone(), master, link, overrides: overrides.unwrap_or_default() }))
        };
        opening.await.map_err(|error| lost(shard, node, error))
    }

    async fn keeps_up(&mut self) -> bool {
        for _ in 0..PROMPT_TRIES {
            match self.catch_up(PROMPT).await {
                Ok(None) => {}
                other => return other.is_ok(),
            }
        }
        false
    }

    /// The node's `INFO` once it has all that the master has now; `None` if that takes longer than `wait`.
    async fn catch_up(&mut self, wait: Duration) -> Result<Option<Info>, Fault> {
        let (master, deadline) = (self.master.info("replication").await?, Instant::now() + wait);
        loop {
            let own = Info::parse(&self.link.call(&["INFO"]).await.map_err(|error| self.lost(error))?);
            if own.get("master_replid") == master.get("master_replid") && offset(&own) >= offset(&master) {
                return Ok(Some(own));
            }
            if Instant::now() > deadline {
                return Ok(None);
            }
            sleep(POLL).await;
        }
    }

    /// Call under the hold. The node has forked when this returns.
    pub async fn start(&mut self) -> Result<Origin, Fault> {
        let info = self.catch_up(CATCH_UP).await?.ok_or_else(|| self.passing("fell behind its master"))?;
        if is_saving(&info) {
            return Err(self.passing("began to save"));
        }
        // The node reads all of it at once, so nobody sees the settings changed, even if this proxy dies.
        let set = |link: &mut Connection, name: &str, value: &str| {
            // A node hangs up on a replica that it has to answer.
            link.queue(&["CLIENT", "REPLY", "SKIP"]);
            link.queue(&["CONFIG", "SET", name, value]);
        };
        self.overrides.iter().for_each(|(name, needed, _)| set(&mut self.link, name, needed));
        self.link.queue(&["PSYNC", "?", "-1"]);
        self.overrides.iter().for_each(|(name, _, own)| set(&mut self.link, name, own));
        self.link.flush().await.map_err(|error| self.lost(error))?;
        let reply = self.link.encoded_reply().await.map_err(|error| self.lost(error))?;
        let reply = String::from_utf8_lossy(&reply);
        match reply.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            ["+FULLRESYNC", _, at] if at.parse().ok() >= offset(&info) => {
                Ok(Origin::of(self.master.shard(), &self.node, Method::Fork, &info))
            }
            ["+FULLRESYNC", ..] => Err(self.passing("offered an older snapshot")),
            _ => Err(self.passing(&format!("cannot fork ({}); try --no-fork", reply.trim()))),
        }
    }

    /// Sends the snapshot as a file. `count` is told the length of each part.
    pub async fn pass_on(&mut self, channel: &mut Channel, count: impl Fn(usize)) -> Result<(), Fault> {
        let mut pending = BytesMut::new();
        let mut end = loop {
            pending.advance(pending.iter().take_while(|&&byte| byte == b'\n').count());
            if let Some(line) = memchr::memchr(b'\n', &pending) {
                break End::parse(&pending.split_to(line + 1));
            }
            if pending.len() > MAX_HEADER_BYTES {
                break None;
            }
            pending.unsplit(self.read().await?);
        };
        let end = end.as_mut().ok_or_else(|| self.passing("sent no snapshot"))?;
        loop {
            let (part, is_last) = end.take(&mut pending);
            if !part.is_empty() {
                channel.send(&part).await?;
                count(part.len());
            }
            if is_last {
                return channel.send(&[]).await;
            }
            pending.unsplit(self.read().await?);
        }
    }

    async fn read(&mut self) -> Result<BytesMut, Fault> {
        let read = timeout(SILENCE, self.link.raw()).await;
        read.unwrap_or(Err(NodeError::Timeout)).map_err(|error| self.lost(error))
    }

    fn lost(&self, error: NodeError) -> Fault {
        lost(self.master.shard(), &self.node, error)
    }

    fn passing(&self, what: &str) -> Fault {
        Fault::Transient(format!("{}: {} {what}", title(self.master.shard()), self.node))
    }
}

/// `None` if the node withholds the settings, or the means to change them unseen.
async fn overrides(
    link: &mut Connection,
) -> Result<Option<Vec<(&'static str, &'static str, String)>>, NodeError> {
    let mut overrides = Vec::new();
    for (name, needed) in AT_ONCE {
        let Some(own) = link.setting(name).await? else { return Ok(None) };
        if own != needed {
            let may_set = link.call_if_allowed(&["CONFIG", "SET", name, &own]).await?.is_some();
            if !may_set || link.call_if_allowed(&["CLIENT", "REPLY", "ON"]).await?.is_none() {
                return Ok(None);
            }
            overrides.push((name, needed, own));
        }
    }
    Ok(Some(overrides))
}

/// A node runs one child process at a time, so it cannot fork now if this holds.
fn is_saving(info: &Info) -> bool {
    let children = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "module_fork_in_progress"];
    children.iter().any(|child| info.get(child) == Some("1"))
}

fn offset(info: &Info) -> Option<u64> {
    info.number("master_repl_offset")
}

fn lost(shard: &Shard, node: &Address, error: NodeError) -> Fault {
    Fault::Transient(format!("{}: {node}: {error}", title(shard)))
}

/// Where a snapshot ends.
enum End {
    After(u64),
    /// At these bytes, which are not part of it.
    Mark(Vec<u8>),
}

impl End {
    fn parse(header: &[u8]) -> Option<End> {
        let header = header.trim_ascii_end().strip_prefix(b"$")?;
        match header.strip_prefix(b"EOF:") {
            Some(mark) => (!mark.is_empty()).then(|| End::Mark(mark.to_vec())),
            None => str::from_utf8(header).ok()?.parse().ok().map(End::After),
        }
    }

    /// Takes what is sure to be part of the snapshot, and says whether that was the last of it.
    fn take(&mut self, pending: &mut BytesMut) -> (BytesMut, bool) {
        match self {
            End::After(left) => {
                let part = pending.split_to((*left).min(pending.len() as u64) as usize);
                *left -= part.len() as u64;
                (part, *left == 0)
            }
            End::Mark(mark) => match memchr::memmem::find(pending, mark) {
                Some(at) => (pending.split_to(at), true),
                None => (pending.split_to(pending.len().saturating_sub(mark.len())), false),
            },
        }
    }
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(snapshot: &[u8]) {
    let (header, rest) = snapshot.split_at(memchr::memchr(b'\n', snapshot).unwrap_or(0));
    let Some(mut end) = End::parse(header) else { return };
    let mut pending = BytesMut::new();
    rest.chunks(7).any(|piece| {
        pending.extend_from_slice(piece);
        end.take(&mut pending).1
    });
}

#[cfg(test)]
mod tests {
    use super::{BytesMut, End};

    #[test]
    fn a_snapshot_ends_in_the_same_place_however_it_is_cut() {
        for (header, stream) in [("$EOF:mark\r\n", "a mar b mark\n"), ("$8\r\n", "a mar b \n")] {
            for size in 1..=stream.len() {
                let mut end = End::parse(header.as_bytes()).unwrap();
                let (mut pending, mut file) = (BytesMut::new(), Vec::new());
                let has_ended = stream.as_bytes().chunks(size).any(|piece| {
                    pending.extend_from_slice(piece);
                    let (part, is_last) = end.take(&mut pending);
                    file.extend_from_slice(&part);
                    is_last
                });
                assert_eq!((has_ended, &file[..]), (true, &b"a mar b "[..]));
            }
        }
    }
}
