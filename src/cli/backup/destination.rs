//! The folder that a backup is written to.
//!
//! The files grow in a subfolder and move up once all are whole, the manifest last. So a folder with a
//! manifest holds a whole backup, and such a folder is never written to.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncRead, AsyncWriteExt, BufWriter};

use super::checksum::Hasher;
use crate::control::backup::protocol::read_frame;
use crate::control::backup::{Checksum, Manifest};

pub const MANIFEST: &str = "manifest.json";
pub const UNFINISHED: &str = "unfinished";

pub struct Destination {
    dir: PathBuf,
    /// Locked, which keeps a second backup out.
    handle: File,
}

impl Destination {
    /// Fails if a backup would overwrite anything but what an interrupted one has left.
    pub fn check(dir: &Path) -> Result<()> {
        let shown = dir.display();
        ensure!(!dir.join(MANIFEST).exists(), "{shown} holds a backup already; name a new folder");
        let own = left_behind(dir);
        for name in names_in(dir)? {
            let is_foreign = name.ends_with(".rdb") && !own.contains(&name);
            ensure!(!is_foreign, "{shown} holds {name}, which is no part of a backup; name a new folder");
        }
        for name in names_in(&dir.join(UNFINISHED))? {
            let is_own = name.ends_with(".rdb") || name == MANIFEST;
            ensure!(
                is_own,
                "{shown} holds {UNFINISHED}/{name}, which is no part of a backup; name a new folder"
            );
        }
        Ok(())
    }

    pub fn open(dir: &Path) -> Result<Destination> {
        let unwritable = || format!("cannot write to {}", dir.display());
        let handle = fs::create_dir_all(dir).and_then(|()| File::open(dir)).with_context(unwritable)?;
        // A file system without locks gives another error, and the backup then runs unlocked.
        if let Err(fs::TryLockError::WouldBlock) = handle.try_lock() {
            bail!("another backup is being written to {}", dir.display());
        }
        Destination::check(dir)?;
        let destination = Destination { dir: std::path::absolute(dir)?, handle };
        destination.clean_up().with_context(unwritable)?;
        DirBuilder::new().mode(0o700).create(dir.join(UNFINISHED)).with_context(unwritable)?;
        Ok(destination)
    }

    /// Where the file `name` is written.
    pub fn path_of(&self, name: &str) -> Result<PathBuf> {
        inside(&self.dir.join(UNFINISHED), name)
    }

    /// Writes the frames that come on `channel` to the file `name`.
    pub async fn receive(&self, name: &str, channel: &mut (impl AsyncRead + Unpin)) -> Result<Checksum> {
        let path = self.path_of(name)?;
        // An earlier attempt may still be writing to the old file.
        let _ = fs::remove_file(&path);
        let file = tokio::fs::File::create_new(&path).await;
        let (mut file, mut hasher) =
            (file.map(|file| BufWriter::with_capacity(1 << 20, file)), Hasher::new());
        // The leader hears of a failure only once it has sent everything.
        while let Some(part) = Some(read_frame(channel).await?).filter(|part| !part.is_empty()) {
            hasher.add(&part);
            if let Ok(writer) = &mut file
                && let Err(error) = writer.write_all(&part).await
            {
                file = Err(error);
            }
        }
        let written = async {
            let mut file = file?;
            file.flush().await?;
            file.get_ref().sync_all().await
        };
        written.await.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(hasher.finish())
    }

    pub fn seal(&self, manifest: &Manifest) -> Result<()> {
        let sealing = || {
            let staged = self.dir.join(UNFINISHED).join(MANIFEST);
            let mut file = File::create(&staged)?;
            writeln!(file, "{}", serde_json::to_string_pretty(manifest)?)?;
            file.sync_all()?;
            for part in &manifest.files {
                let path = self.path_of(&part.name)?;
                fs::set_permissions(&path, PermissionsExt::from_mode(0o600))?;
                fs::rename(path, self.dir.join(&part.name))?;
            }
            // Twice, so that a power cut cannot keep the manifest and lose a file.
            self.handle.sync_all()?;
            fs::rename(staged, self.dir.join(MANIFEST))?;
            anyhow::Ok(self.handle.sync_all()?)
        };
        sealing().with_context(|| format!("cannot finish the backup in {}", self.dir.display()))
    }

    fn clean_up(&self) -> io::Result<()> {
        let unless_gone =
            |error: io::Error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) };
        for name in left_behind(&self.dir) {
            fs::remove_file(self.dir.join(name)).or_else(unless_gone)?;
        }
        fs::remove_dir_all(self.dir.join(UNFINISHED)).or_else(unless_gone)
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        // What stays is removed by the next backup to this folder.
        let _ = self.clean_up();
    }
}

/// The files that an interrupted backup may have moved into `dir` before it could move the manifest.
fn left_behind(dir: &Path) -> Vec<String> {
    let text = fs::read_to_string(dir.join(UNFINISHED).join(MANIFEST)).unwrap_or_default();
    let names = Manifest::parse(&text).into_iter().flat_map(|manifest| manifest.files).map(|part| part.name);
    names.filter(|name| inside(dir, name).is_ok()).collect()
}

/// Empty if there is no such folder.
fn names_in(dir: &Path) -> Result<Vec<String>> {
    let names = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.and_then(|entries| {
            entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
        }),
    };
    names.with_context(|| format!("cannot read the folder {}", dir.display()))
}

/// Neither the leader nor a manifest may name a file elsewhere.
pub fn inside(dir: &Path, name: &str) -> Result<PathBuf> {
    ensure!(name.ends_with(".rdb") && !name.contains('/'), "{name:?} is not the name of a backup's file");
    Ok(dir.join(name))
}
