//! Finds the keys on a shard that does not own them, and moves them to their owners.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;

use crate::control::copy::fault::{Fault, quote};
use crate::control::copy::hold::longest_hold;
use crate::control::copy::link::Link;
use crate::control::copy::masters::Masters;
use crate::control::copy::rate_limit::FULL_BATCH;
use crate::control::copy::scan::Scan;
use crate::control::copy::selection::{Destination, Selection};
use crate::resp;
use crate::topology::{INTERNAL_PREFIX, Router, ShardId, SlotSet, is_internal_key};

/// What one stray adds to the hold: two look-ups, a rename and a deletion.
const COST: Duration = Duration::from_micros(10);
/// A longer name counts as several strays, which bounds the memory for them all.
const NAME_BYTES: usize = 256;
/// How many conflicts an error names.
const NAMED: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stray {
    pub db: u32,
    pub name: Bytes,
    pub source: ShardId,
    pub owner: ShardId,
}

impl Stray {
    /// The name of its copy on its owner. Two shards may each have a stray of one name.
    fn staged_name(&self) -> Vec<u8> {
        [&staging_prefix(self.source), &self.name[..]].concat()
    }

    fn of_staged(owner: ShardId, db: u32, staged: &[u8]) -> Option<Stray> {
        let rest = staged.strip_prefix(staging_root().as_bytes())?;
        let (source, name) = rest.split_at(memchr::memchr(b':', rest)?);
        let source = ShardId(str::from_utf8(source).ok()?.parse().ok()?);
        Some(Stray { db, name: Bytes::copy_from_slice(&name[1..]), source, owner })
    }
}

fn staging_root() -> String {
    format!("{INTERNAL_PREFIX}stray:")
}

pub fn staging_prefix(source: ShardId) -> Bytes {
    format!("{}{}:", staging_root(), source.0).into()
}

/// Selects the strays for the copier, and notes each name that it is asked about.
pub struct Finder {
    router: Router,
    ids: Vec<ShardId>,
    /// One database of each kind that the pins tell apart.
    databases: Vec<u32>,
    limit: usize,
    /// With their weight against `limit`.
    noted: Mutex<(BTreeSet<Stray>, usize)>,
}

impl Finder {
    pub fn new(masters: &Masters) -> Arc<Finder> {
        let topology = &masters.topology;
        let next = topology.transition.iter().flat_map(|transition| &transition.next.pins);
        let mut databases: Vec<u32> =
            topology.layout.pins.iter().chain(next).filter_map(|pin| pin.db).collect();
        databases.extend((0..).find(|db| !databases.contains(db)));
        Arc::new(Finder {
            router: Router::new(topology),
            ids: topology.shards.iter().map(|shard| shard.id).collect(),
            databases,
            limit: (longest_hold(&masters.hub).as_micros() / COST.as_micros()) as usize,
            noted: Mutex::default(),
        })
    }

    /// Looks at about `limit` keys of each master. Returns how many it saw, and whether those were all.
    pub async fn scan(&self, masters: &Masters, limit: u64) -> Result<(u64, bool), Fault> {
        let scans = self.ids.iter().map(|&id| async move {
            let (mut scan, mut seen) = (Scan::open(masters, id).await?, 0);
            while let Some(page) = scan.page().await? {
                if seen >= limit {
                    return Ok((seen, false));
                }
                seen += page.keys.len() as u64;
                for key in &page.keys {
                    self.destination(id, page.db, key);
                }
            }
            Ok::<_, Fault>((seen, true))
        });
        let scans = try_join_all(scans).await?;
        Ok((scans.iter().map(|scan| scan.0).sum(), scans.iter().all(|scan| scan.1)))
    }

    /// Those of the noted strays that exist now, in order.
    pub async fn present(&self, masters: &Masters) -> Result<Vec<Stray>, Fault> {
        let (noted, weight) = self.noted.lock().clone();
        let is_owner =
            |id| self.ids.iter().position(|&own| own == id).is_some_and(|at| self.router.is_owner(at));
        if let Some(stray) = noted.iter().find(|stray| !is_owner(stray.source)) {
            return Err(Fault::Fatal(format!(
                "shard {:?} owns nothing and still has keys, such as {}, which may be old copies of deleted \
                 keys; copy those that you need to their owners, and then empty that shard or remove it",
                masters.shard(stray.source)?.name,
                quote(&stray.name),
            )));
        } else if weight > self.limit {
            return Err(Fault::Fatal(format!(
                "over {} keys lie on a shard that does not own them, and bringing them home would take longer \
                 than requests may be held; raise `hold` under [failover], or delete those that are not needed",
                self.limit
            )));
        }
        existing(masters, &Vec::from_iter(noted), |stray| stray.source).await
    }

    pub fn slots(&self, strays: &[Stray]) -> SlotSet {
        strays.iter().map(|stray| self.router.route(stray.db, &stray.name).slot).collect()
    }

    fn home(&self, source: ShardId, db: u32, key: &[u8]) -> Option<Destination> {
        let route = self.router.route(db, key);
        let shard = self.ids[route.shard];
        (shard != source && !is_internal_key(key)).then_some(Destination { shard, slot: route.slot })
    }
}

impl Selection for Finder {
    fn destination(&self, source: ShardId, db: u32, key: &[u8]) -> Option<Destination> {
        let home = self.home(source, db, key)?;
        let (noted, weight) = &mut *self.noted.lock();
        let stray = Stray { db, name: Bytes::copy_from_slice(key), source, owner: home.shard };
        if *weight <= self.limit && noted.insert(stray) {
            *weight += 1 + key.len() / NAME_BYTES;
        }
        Some(home)
    }

    fn includes_name(&self, source: ShardId, key: &[u8]) -> bool {
        self.databases.iter().any(|&db| self.home(source, db, key).is_some())
    }
}

/// Fails with the names of those `strays`, which are in order, that a second shard has too.
pub async fn require_unique(masters: &Masters, strays: &[Stray]) -> Result<(), Fault> {
    let at_home = at_home(masters, strays).await?;
    let conflicts = strays.chunk_by(|a, b| (a.db, &a.name) == (b.db, &b.name)).filter_map(|same| {
        let home = at_home.binary_search(&same[0]).is_ok().then_some(same[0].owner);
        let shards: Vec<_> = home.into_iter().chain(same.iter().map(|stray| stray.source)).collect();
        (shards.len() > 1).then_some((&same[0], shards))
    });
    let conflicts: Vec<_> = conflicts.collect();
    if conflicts.is_empty() {
        return Ok(());
    }
    let describe = |(stray, shards): &(&Stray, Vec<ShardId>)| {
        let shards = shards.iter().filter_map(|&id| masters.topology.shard(id));
        let shards: Vec<_> = shards.map(|shard| format!("{:?}", shard.name)).collect();
        format!("{} of database {} on {}", quote(&stray.name), stray.db, shards.join(" and "))
    };
    let mut named: Vec<_> = conflicts.iter().take(NAMED).map(describe).collect();
    named.extend((conflicts.len() > NAMED).then(|| format!("and {} more", conflicts.len() - NAMED)));
    Err(Fault::Fatal(format!(
        "some keys exist on more than one shard, and only one of each can stay: {}. Nothing has changed. \
         Merge or delete them on the nodes themselves, and switch again",
        named.join("; ")
    )))
}

/// Those of `strays` whose owner has a key of their name, in order.
pub async fn at_home(masters: &Masters, strays: &[Stray]) -> Result<Vec<Stray>, Fault> {
    existing(masters, strays, |stray| stray.owner).await
}

/// The memory that each stray takes.
pub async fn sizes(masters: &Masters, strays: &[Stray]) -> Result<Vec<(Stray, i64)>, Fault> {
    let usage = |link: &mut Link, stray: &Stray| link.queue(&[b"MEMORY", b"USAGE", &stray.name]);
    ask(masters, strays, |stray| stray.source, usage).await
}

/// The strays whose copies wait on `owner`.
pub async fn staged_on(masters: &Masters, owner: ShardId) -> Result<Vec<Stray>, Fault> {
    let (mut scan, mut staged) = (Scan::of_internal_keys(masters, owner).await?, Vec::new());
    while let Some(page) = scan.page().await? {
        staged.extend(page.keys.iter().filter_map(|key| Stray::of_staged(owner, page.db, key)));
    }
    Ok(staged)
}

/// Gives the copies their real names. Returns the strays whose name was taken by someone who bypasses keyway.
pub async fn rename_copies(masters: &Masters, strays: &[Stray]) -> Result<Vec<Stray>, Fault> {
    let rename =
        |link: &mut Link, stray: &Stray| link.queue(&[b"RENAMENX", &stray.staged_name(), &stray.name]);
    let replies = ask(masters, strays, |stray| stray.owner, rename).await?;
    let refused: Vec<_> =
        replies.into_iter().filter(|(_, done)| *done == 0).map(|(stray, _)| stray).collect();
    delete_copies(masters, &refused).await?;
    Ok(refused)
}

pub async fn delete_copies(masters: &Masters, strays: &[Stray]) -> Result<(), Fault> {
    let unlink = |link: &mut Link, stray: &Stray| link.queue(&[b"UNLINK", &stray.staged_name()]);
    ask(masters, strays, |stray| stray.owner, unlink).await.map(drop)
}

pub async fn delete(masters: &Masters, strays: &[Stray]) -> Result<(), Fault> {
    let unlink = |link: &mut Link, stray: &Stray| link.queue(&[b"UNLINK", &stray.name]);
    ask(masters, strays, |stray| stray.source, unlink).await.map(drop)
}

async fn existing(
    masters: &Masters,
    strays: &[Stray],
    at: fn(&Stray) -> ShardId,
) -> Result<Vec<Stray>, Fault> {
    let replies = ask(masters, strays, at, |link, stray| link.queue(&[b"EXISTS", &stray.name])).await?;
    Ok(replies.into_iter().filter(|(_, count)| *count > 0).map(|(stray, _)| stray).collect())
}

/// Sends one command for each stray to the shard that `at` picks. Returns the numbers that came back, in
/// the strays' order, and nothing for a key that is gone.
async fn ask(
    masters: &Masters,
    strays: &[Stray],
    at: fn(&Stray) -> ShardId,
    queue: fn(&mut Link, &Stray),
) -> Result<Vec<(Stray, i64)>, Fault> {
    let mut groups: BTreeMap<ShardId, BTreeMap<u32, Vec<&Stray>>> = BTreeMap::new();
    for stray in strays {
        groups.entry(at(stray)).or_default().entry(stray.db).or_default().push(stray);
    }
    let asking: Vec<_> =
        groups.iter().map(|(&id, databases)| ask_shard(masters, id, databases, queue)).collect();
    let mut replies: Vec<_> = try_join_all(asking).await?.into_iter().flatten().collect();
    replies.sort();
    Ok(replies)
}

async fn ask_shard(
    masters: &Masters,
    id: ShardId,
    databases: &BTreeMap<u32, Vec<&Stray>>,
    queue: fn(&mut Link, &Stray),
) -> Result<Vec<(Stray, i64)>, Fault> {
    let (mut link, mut replies) = (masters.link(id).await?, Vec::new());
    for (&db, strays) in databases {
        link.select(db).await?;
        for batch in strays.chunks(FULL_BATCH) {
            batch.iter().for_each(|stray| queue(&mut link, stray));
            for (&stray, reply) in batch.iter().zip(link.exchange().await?) {
                if resp::is_error(&reply) && !reply.starts_with(b"-ERR no such key") {
                    return Err(link.unexpected(&reply));
                }
                replies.extend(resp::number(&reply).map(|number| (stray.clone(), number)));
            }
        }
    }
    Ok(replies)
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(name: &[u8]) {
    Stray::of_staged(ShardId(0), 0, &[staging_root().as_bytes(), name].concat());
}
