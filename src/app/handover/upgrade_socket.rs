//! The unix socket at which a successor finds the running process.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, io};

use anyhow::{Context, Result};
use tokio::net::{UnixListener, UnixStream};

use crate::config::{Config, State};
use crate::net::{Listen, Listener};

/// `sun_path` has 104 bytes on macOS and 108 on Linux.
const MAX_PATH_BYTES: usize = 103;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

fn temporary(identity: &OsStr) -> PathBuf {
    env::temp_dir().join(format!("keyway-{:08x}.sock", crc32fast::hash(identity.as_bytes())))
}

pub struct UpgradeSocket {
    path: PathBuf,
    listener: UnixListener,
}

impl UpgradeSocket {
    /// The socket lies beside the state file, since a container has a volume there. With etcd, or where
    /// that path is too long, it lies in the temporary folder, under a name that both processes derive.
    pub fn path(config: &Config, config_path: &Path) -> io::Result<PathBuf> {
        match &config.state {
            State::File(file) => UpgradeSocket::path_for_file(file),
            State::Etcd(_) if config.admin.listen.port() != 0 => {
                Ok(temporary(config.admin.listen.to_string().as_ref()))
            }
            State::Etcd(_) => Ok(temporary(std::path::absolute(config_path)?.as_os_str())),
        }
    }

    /// The socket of a process that runs on the state file `file`.
    pub fn path_for_file(file: &Path) -> io::Result<PathBuf> {
        let beside = std::path::absolute(file)?.with_added_extension("sock");
        Ok(if beside.as_os_str().len() <= MAX_PATH_BYTES { beside } else { temporary(beside.as_os_str()) })
    }

    /// Connects to the running process, if there is one.
    pub async fn connect(path: &Path) -> Result<Option<UnixStream>> {
        use io::ErrorKind::{ConnectionRefused, NotFound};
        match UnixStream::connect(path).await {
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => Ok(None),
            other => other.map(Some).with_context(|| format!("cannot connect to {}", path.display())),
        }
    }

    pub fn open(path: PathBuf, inherited: Option<OwnedFd>) -> Result<UpgradeSocket> {
        let descriptor = match inherited {
            Some(descriptor) => descriptor,
            None => {
                let bound = Listen::Unix { path: path.clone(), mode: Some(0o600) }.bind();
                match bound.with_context(|| format!("cannot listen on {}", path.display()))? {
                    Listener::Unix(listener) => listener.into(),
                    Listener::Tcp(listener) => listener.into(),
                }
            }
        };
        Ok(UpgradeSocket { path, listener: UnixListener::from_std(descriptor.into())? })
    }

    pub async fn accept(&self) -> UnixStream {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
            }
        }
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }

    /// Removes the socket. Call it only when no other process shares it.
    pub fn remove(self) {
        // A file that is left behind is replaced at the next start.
        let _ = fs::remove_file(self.path);
    }
}
