//! The takeover that turns a single proxy into the first of a fleet.
//!
//! The old process runs on a state file, and the new one's config names etcd. The old one hands over as
//! always. While it is paused its file cannot change, so the new one copies that into etcd.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{Predecessor, UpgradeSocket};
use crate::app::sockets::Inherited;
use crate::config::{Config, default_state_file};
use crate::control::EtcdCopy;
use crate::hub::Hub;

/// The variable that stands for `--state-file`. A keyway that predates the option ignores it.
pub const STATE_FILE_VARIABLE: &str = "KEYWAY_STATE_FILE";

/// The state file of the process that is being replaced.
pub struct FormerFile {
    path: PathBuf,
    copy: Option<EtcdCopy>,
}

impl FormerFile {
    /// Asks the process that runs on `named`, or on the default state file, if there is one.
    pub async fn ask(
        named: Option<&Path>,
        config_path: &Path,
        hub: &Hub,
    ) -> Result<Option<(Predecessor, Inherited, FormerFile)>> {
        let path = named.map_or_else(|| default_state_file(config_path), Path::to_owned);
        let Some(stream) = UpgradeSocket::connect(&UpgradeSocket::path_for_file(&path)?).await? else {
            return Ok(None);
        };
        let asked = Predecessor::ask(stream, hub).await;
        let (predecessor, inherited) = asked.context("cannot take over from the running keyway")?;
        // Another deployment's config may lie in the same folder.
        ensure!(
            named.is_some() || inherited.has_socket_of(&hub.settings().config),
            "the keyway that runs on {} listens on none of this config's addresses. To replace it all the same, \
             name that file with --state-file; to start beside it, leave out --takeover",
            path.display()
        );
        Ok(Some((predecessor, inherited, FormerFile { path, copy: None })))
    }

    pub async fn copy_to_etcd(&mut self, config: &Config, lock: Option<&OwnedFd>) -> Result<()> {
        let lock = lock.context("the running keyway has not passed on its state file")?.try_clone()?;
        let copy = EtcdCopy::make(config, &self.path, lock).await;
        self.copy = Some(copy.context("cannot move the state to etcd, so the running keyway serves on")?);
        Ok(())
    }

    /// Undoes the copy in etcd, since the old process goes on serving from its file.
    pub async fn keep(self) {
        if let Some(copy) = self.copy {
            copy.discard().await;
        }
    }

    /// Call once the old process has handed over: removes its upgrade socket, and tells the operator.
    pub fn retire(self, hub: &Hub) {
        // Nobody answers there any more. One that is left behind does no harm.
        let _ = UpgradeSocket::path_for_file(&self.path).and_then(std::fs::remove_file);
        let message = format!("the state has moved to etcd, and {} is no longer used", self.path.display());
        hub.events.info("fleet", None, message);
    }
}
