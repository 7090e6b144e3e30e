//! The files of a restore, each in a temporary server that is started when it is needed.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::control::backup::agent::TemporaryServer;
use crate::control::backup::job::Job;
use crate::control::backup::protocol::{Call, Contents};
use crate::control::copy::fault::Fault;
use crate::control::copy::masters::Masters;
use crate::control::copy::scan::Page;
use crate::topology::{Router, ShardId};

/// Files that are worked on side by side. Each takes links to every shard.
const SIDE_BY_SIDE: usize = 3;

pub struct Dumps<'a> {
    pub masters: &'a Masters,
    job: &'a Job,
    contents: &'a Contents,
    router: Arc<Router>,
    /// Of the deployment that was backed up.
    old_router: Option<Arc<Router>>,
    loaded: Mutex<BTreeMap<usize, Arc<Dump>>>,
    turns: Semaphore,
}

pub struct Dump {
    server: TemporaryServer,
    router: Arc<Router>,
    /// The old deployment, and the position in it of the shard that the file is from.
    origin: Option<(Arc<Router>, usize)>,
}

/// A dump whose turn it is.
pub struct Open<'a> {
    dump: Arc<Dump>,
    _turn: SemaphorePermit<'a>,
}

/// The keys of one page, by the shard that they go to.
#[derive(Default)]
pub struct Sorted {
    pub owned: BTreeMap<ShardId, Vec<Bytes>>,
    /// Those that the file's shard held without owning them. Another file may have the same names.
    pub misplaced: BTreeMap<ShardId, Vec<Bytes>>,
    /// How many go nowhere.
    pub left_out: u64,
}

impl<'a> Dumps<'a> {
    pub fn new(job: &'a Job, masters: &'a Masters, contents: &'a Contents) -> Result<Dumps<'a>, Fault> {
        let old = contents.topology.as_ref().map(|document| document.topology(&document.id, None));
        let old = old.transpose().map_err(|flaw| Fault::Fatal(format!("the manifest's topology: {flaw}")))?;
        Ok(Dumps {
            masters,
            job,
            contents,
            router: Arc::new(Router::new(&masters.topology)),
            old_router: old.map(|old| Arc::new(Router::new(&old))),
            loaded: Mutex::default(),
            turns: Semaphore::new(if contents.fit_together { SIDE_BY_SIDE } else { 1 }),
        })
    }

    pub fn len(&self) -> usize {
        self.contents.files.len()
    }

    /// Waits for a turn, and for a server to have read the file.
    pub async fn open(&self, index: usize) -> Result<Open<'_>, Fault> {
        let turn = self.turns.acquire().await.map_err(|closed| Fault::Fatal(closed.to_string()))?;
        if let Some(dump) = self.loaded.lock().get(&index) {
            return Ok(Open { dump: dump.clone(), _turn: turn });
        }
        self.loaded.lock().retain(|_, _| self.contents.fit_together);
        let file = &self.contents.files[index];
        let load = Call::Load { file: file.clone() };
        let dump = Arc::new(Dump {
            server: self.job.agent.start_server(self.masters, file, &load).await?,
            router: self.router.clone(),
            origin: self.old_router.clone().map(|router| (router, index)),
        });
        self.loaded.lock().insert(index, dump.clone());
        Ok(Open { dump, _turn: turn })
    }
}

impl Deref for Open<'_> {
    type Target = Dump;

    fn deref(&self) -> &Dump {
        &self.dump
    }
}

impl Dump {
    /// The shards' masters, and the file's server beside them.
    pub fn masters(&self) -> &Masters {
        &self.server.masters
    }

    pub fn sort(&self, Page { db, keys }: Page) -> Sorted {
        let mut sorted = Sorted::default();
        // No client saw the keys of a shard that owned nothing. They may be old copies of deleted keys.
        if self.origin.as_ref().is_some_and(|(old, shard)| !old.is_owner(*shard)) {
            return Sorted { left_out: keys.len() as u64, ..sorted };
        }
        for key in keys {
            let was_owned = self.origin.as_ref().is_none_or(|(old, shard)| old.shard(db, &key) == *shard);
            let group = if was_owned { &mut sorted.owned } else { &mut sorted.misplaced };
            group
                .entry(self.masters().topology.shards[self.router.shard(db, &key)].id)
                .or_default()
                .push(key);
        }
        sorted
    }
}
