//! The checksums of a backup's files, as `sha256sum` prints them.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result};
use ring::digest;

use crate::control::backup::Checksum;

pub struct Hasher {
    bytes: u64,
    state: digest::Context,
}

impl Hasher {
    pub fn new() -> Hasher {
        Hasher { bytes: 0, state: digest::Context::new(&digest::SHA256) }
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.bytes += bytes.len() as u64;
        self.state.update(bytes);
    }

    pub fn finish(self) -> Checksum {
        let sha256 = self.state.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        Checksum { bytes: self.bytes, sha256 }
    }
}

pub async fn of_file(path: PathBuf) -> Result<Checksum> {
    let shown = format!("cannot read {}", path.display());
    let reading = tokio::task::spawn_blocking(move || {
        let (mut file, mut hasher, mut buffer) = (File::open(path)?, Hasher::new(), vec![0; 64 << 10]);
        loop {
            match file.read(&mut buffer)? {
                0 => return std::io::Result::Ok(hasher.finish()),
                length => hasher.add(&buffer[..length]),
            }
        }
    });
    reading.await?.context(shown)
}
