//! The state file of a single proxy.

use std::fmt;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, bail};
use futures_util::FutureExt;

use super::backend::{Pending, Store, StoreError};
use super::format;
use super::record::Record;
use crate::config::decode_bytes;

/// The lock is on a file of its own, since each save replaces the state file with another.
pub struct StateFile {
    path: PathBuf,
    lock: Arc<File>,
    /// A save has failed after its rename, so a crash may leave either record.
    is_uncertain: Arc<AtomicBool>,
}

impl StateFile {
    /// Takes the lock, which lasts until every copy of its descriptor is closed.
    /// `inherited` is such a copy, from the process that this one replaces.
    pub fn open(path: &Path, inherited: Option<OwnedFd>) -> anyhow::Result<StateFile> {
        // Followed now, or the first save would replace a symbolic link and leave its target behind.
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let lock_path = path.with_added_extension("lock");
        let cannot = || {
            format!("cannot lock the state file {}; its folder must exist and be writable", path.display())
        };
        let own = File::options().create(true).append(true).open(&lock_path).with_context(cannot)?;
        let lock = inherited.map(File::from).filter(|lock| is_same_file(lock, &own)).unwrap_or(own);
        match lock.try_lock() {
            Ok(()) => Ok(StateFile { path, lock: Arc::new(lock), is_uncertain: Arc::default() }),
            Err(TryLockError::WouldBlock) => bail!(
                "the state file {} is locked: another keyway is using it. Stop that one, or set \
                 [state] etcd to run several",
                path.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
        }
    }

    pub fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }
}

impl Store for StateFile {
    fn load(&self) -> Pending<'_, Option<Record>> {
        async move {
            match tokio::fs::read(&self.path).await {
                Ok(bytes) => decode(&bytes).map(Some).map_err(|flaw| {
                    StoreError::Unreadable(format!(
                        "{self} {flaw}. It was left untouched. To go on without it, move it away and start \
                         with `--restore FILE`, from a `keyway topology export`"
                    ))
                }),
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                Err(error) => Err(StoreError::Unavailable(format!("cannot read {self}: {error}"))),
            }
        }
        .boxed()
    }

    fn save<'a>(&'a self, record: &'a Record) -> Pending<'a, ()> {
        async move {
            let (path, lock, bytes) = (self.path.clone(), self.lock.clone(), format::encode_record(record)?);
            let is_uncertain = self.is_uncertain.clone();
            // A sync can take seconds, during which probes must go on. It keeps the lock until it ends.
            let written = tokio::task::spawn_blocking(move || {
                replace(&path, &bytes, &is_uncertain).map(|()| drop(lock))
            });
            (written.await.map_err(io::Error::other).flatten())
                .map_err(|error| StoreError::Unavailable(format!("cannot write {self}: {error}")))
        }
        .boxed()
    }

    fn holds_last_saved(&self) -> bool {
        !self.is_uncertain.load(Ordering::Relaxed)
    }
}

impl fmt::Display for StateFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the state file {}", self.path.display())
    }
}

/// An editor may have saved the file, with a byte order mark or as UTF-16.
fn decode(bytes: &[u8]) -> Result<Record, String> {
    let text = decode_bytes(bytes).map_err(|error| format!("is damaged ({error})"))?;
    format::decode_record(text.as_bytes())
}

/// After a crash at any point, `path` holds either its old content or all of `bytes`.
fn replace(path: &Path, bytes: &[u8], is_uncertain: &AtomicBool) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let mut file = File::create(&draft)?;
    if let Ok(old) = fs::metadata(path) {
        file.set_permissions(old.permissions())?;
    }
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    is_uncertain.store(true, Ordering::Relaxed);
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()?;
    is_uncertain.store(false, Ordering::Relaxed);
    Ok(())
}

fn is_same_file(a: &File, b: &File) -> bool {
    let identity = |file: &File| file.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn a_file_that_an_editor_has_saved_reads_the_same() {
        let plain = include_str!("../../tests/fixtures/state-1.json");
        let saved = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
        let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [saved.as_bytes(), &utf16] {
            assert_eq!(decode(bytes).unwrap(), decode(plain.as_bytes()).unwrap());
        }
    }

    #[test]
    fn a_state_file_may_be_larger_than_a_config() {
        let plain = include_str!("../../tests/fixtures/state-1.json");
        let large = plain.to_owned() + &" ".repeat(16 << 20);
        assert_eq!(decode(large.as_bytes()).unwrap(), decode(plain.as_bytes()).unwrap());
    }
}
