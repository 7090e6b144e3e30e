//! The files of a restore: those of a backup, checked against its manifest, or one plain dump.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

use super::checksum::{self, Hasher};
use super::destination::{MANIFEST, UNFINISHED, inside};
use super::rdb;
use crate::cli::input;
use crate::control::backup::protocol::Contents;
use crate::control::backup::{Manifest, Part};

/// Files whose checksums are computed side by side.
const SIDE_BY_SIDE: usize = 4;

pub struct Source {
    pub contents: Contents,
    /// One for each of the contents' files.
    paths: Vec<PathBuf>,
}

impl Source {
    pub async fn open(path: &Path) -> Result<Source> {
        if path.is_dir() {
            return Source::of_backup(path).await;
        }
        if let Some(dir) = path.parent().filter(|_| path.ends_with(MANIFEST)) {
            return Source::of_backup(&Path::new(".").join(dir)).await;
        }
        let sha256 = checksum::of_file(path.to_owned()).await?.sha256;
        let dump = path.to_owned();
        tokio::task::spawn_blocking(move || rdb::format_of(&dump).and_then(|_| rdb::require_one_dump(&dump)))
            .await??;
        let files = vec![path.file_name().unwrap_or_default().to_string_lossy().into_owned()];
        let contents = Contents { files, topology: None, sha256, fit_together: true };
        Ok(Source { contents, paths: vec![path.to_owned()] })
    }

    async fn of_backup(dir: &Path) -> Result<Source> {
        let (path, shown) = (dir.join(MANIFEST), dir.display());
        if !path.exists() {
            ensure!(!dir.join(UNFINISHED).exists(), "{shown} has no {MANIFEST}: its backup was not finished");
            bail!("{shown} has no {MANIFEST}, so it is no whole backup; to load a plain dump, name its file");
        }
        let Manifest { files, topology, .. } =
            Manifest::parse(&input::read(&path)?).map_err(|flaw| anyhow!("{} {flaw}", path.display()))?;
        let checks = stream::iter(&files).map(|part| verify(dir, part));
        let paths = checks.buffered(SIDE_BY_SIDE).try_collect().await?;
        let mut hasher = Hasher::new();
        files.iter().for_each(|part| hasher.add(part.checksum.sha256.as_bytes()));
        let memory = files.iter().map(|part| part.origin.memory).fold(0, u64::saturating_add);
        let contents = Contents {
            files: files.into_iter().map(|part| part.name).collect(),
            topology: Some(topology),
            sha256: hasher.finish().sha256,
            fit_together: memory <= available_memory() / 2,
        };
        Ok(Source { contents, paths })
    }

    pub fn path_of(&self, name: &str) -> Result<&Path> {
        let position = self.contents.files.iter().position(|own| own == name);
        Ok(&self.paths[position.with_context(|| format!("{name:?} is not among the files"))?])
    }
}

async fn verify(dir: &Path, part: &Part) -> Result<PathBuf> {
    let path = inside(dir, &part.name)?;
    let (found, expected, shown) = (checksum::of_file(path.clone()).await?, &part.checksum, path.display());
    ensure!(
        found.bytes == expected.bytes,
        "{shown} is torn: it has {} bytes, and the manifest says {}",
        found.bytes,
        expected.bytes
    );
    ensure!(found == *expected, "{shown} is damaged: its checksum is not the manifest's");
    Ok(path)
}

/// In the container, or on the machine; 0 where the system does not tell.
fn available_memory() -> u64 {
    let system =
        System::new_with_specifics(RefreshKind::nothing().with_memory(MemoryRefreshKind::everything()));
    system.map_or(0, |system| {
        let in_container = system.cgroup_limits().map(|own| own.total_memory.saturating_sub(own.rss));
        in_container.unwrap_or(u64::MAX).min(system.available_memory())
    })
}
