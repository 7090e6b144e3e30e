//! Moves a state file's record into etcd: that of a stopped proxy, or of one that is being taken over.

use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context as _, Result, bail};

use crate::config::{self, Config};
use crate::store::{Etcd, Record, StateFile, Store, StoreError};

/// Copies the state file at `path` into the config's etcd, which must hold no state yet.
/// Returns a sentence for the operator.
pub async fn move_to_etcd(config: &Config, path: &Path) -> Result<String> {
    let etcd = etcd_of(config)?;
    path.metadata().with_context(|| missing(path))?;
    let file = StateFile::open(path, None)
        .context("this needs a stopped proxy; a running one moves with `keyway run --takeover`")?;
    let record = copy(&file, path, &etcd).await?;
    Ok(format!("{etcd} now holds the topology, at epoch {}. Start the proxies", record.topology.epoch))
}

/// The copy in etcd of a state file whose proxy still serves, and changes nothing for now.
pub struct EtcdCopy(Etcd);

impl EtcdCopy {
    /// `lock` is the state file's, from that proxy.
    pub async fn make(config: &Config, path: &Path, lock: OwnedFd) -> Result<EtcdCopy> {
        let etcd = etcd_of(config)?;
        copy(&StateFile::open(path, Some(lock))?, path, &etcd).await?;
        Ok(EtcdCopy(etcd))
    }

    /// For when the proxy goes on with its file, so that no fleet starts beside it.
    pub async fn discard(self) {
        if let Err(error) = self.0.discard_first_record().await {
            tracing::warn!("{} keeps a copy of the state, on which no proxy may be started: {error}", self.0);
        }
    }
}

fn etcd_of(config: &Config) -> Result<Etcd> {
    match &config.state {
        config::State::Etcd(etcd) => Etcd::new(etcd, ""),
        config::State::File(_) => {
            bail!("the config names no etcd; replace [state] file with [state] etcd first")
        }
    }
}

fn missing(path: &Path) -> String {
    format!("there is no state file at {}", path.display())
}

async fn copy(file: &StateFile, path: &Path, etcd: &Etcd) -> Result<Record> {
    let mut record = file.load().await?.with_context(|| missing(path))?;
    record.version = Record::FIRST_VERSION;
    // The fleet's fences then refuse a proxy that is started from the file by mistake.
    record.topology.epoch = record.topology.epoch.next();
    // An attempt that was cut short may have left its copy.
    let is_earlier_copy = |stored: Record| {
        stored.topology.id == record.topology.id && stored.topology.epoch <= record.topology.epoch
    };
    if etcd.load().await?.is_some_and(is_earlier_copy) && etcd.peers().await?.is_empty() {
        etcd.discard_first_record().await?;
    }
    match etcd.save(&record).await {
        Err(StoreError::Conflict) => bail!("{etcd} already holds a state; choose another [state] prefix"),
        saved => Ok(saved.map(|()| record)?),
    }
}
