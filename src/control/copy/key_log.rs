//! The names of the keys that were copied from a source, so that deleting them needs no second scan.
//!
//! Scanning is most of what a move costs the nodes. The names go to an unnamed temporary file, which
//! keeps memory flat. The log is only a shortcut: without it, the sweep scans.

use std::io;

use bytes::{Buf, Bytes};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, BufStream};

use super::scan::Page;

const BUFFER: usize = 64 * 1024;
/// A log is given up before it fills a small disk.
const MAX_BYTES: u64 = 256 << 20;

/// Pages one after another: a database, a length, and that many bytes of names, each with its length.
pub struct KeyLog {
    file: BufStream<File>,
    /// Written and not yet read.
    bytes: u64,
}

impl KeyLog {
    pub async fn create() -> io::Result<KeyLog> {
        let file = tokio::task::spawn_blocking(tempfile::tempfile).await??;
        Ok(KeyLog { file: BufStream::with_capacity(BUFFER, BUFFER, File::from_std(file)), bytes: 0 })
    }

    /// After an error the log is incomplete, and must be dropped.
    pub async fn append(&mut self, db: u32, keys: &[Bytes]) -> io::Result<()> {
        let mut names = Vec::new();
        for key in keys {
            names.extend_from_slice(&(key.len() as u32).to_be_bytes());
            names.extend_from_slice(key);
        }
        self.bytes += names.len() as u64;
        if self.bytes > MAX_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.file.write_u32(db).await?;
        self.file.write_u64(names.len() as u64).await?;
        self.file.write_all(&names).await
    }

    /// Ends the writing.
    pub async fn rewind(&mut self) -> io::Result<()> {
        self.file.flush().await?;
        self.file.rewind().await.map(drop)
    }

    pub async fn page(&mut self) -> io::Result<Option<Page>> {
        if self.bytes == 0 {
            return Ok(None);
        }
        let (db, length) = (self.file.read_u32().await?, self.file.read_u64().await?);
        self.bytes = self.bytes.checked_sub(length).ok_or(io::ErrorKind::InvalidData)?;
        let mut names = vec![0; length as usize];
        self.file.read_exact(&mut names).await?;
        let (mut names, mut keys) = (Bytes::from(names), Vec::new());
        while let Ok(length) = names.try_get_u32() {
            keys.push(names.split_to(names.len().min(length as usize)));
        }
        Ok(Some(Page { db, keys }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn pages_come_back_as_they_were_written() {
        let long = Bytes::from(vec![0xff; 3 * BUFFER]);
        let pages = [(0, vec![Bytes::new()]), (15, vec![long, Bytes::from_static(b"\0\r\n")])];
        let mut key_log = KeyLog::create().await.unwrap();
        for (db, keys) in &pages {
            key_log.append(*db, keys).await.unwrap();
        }
        key_log.rewind().await.unwrap();
        for expected in pages {
            assert_eq!(key_log.page().await.unwrap().map(|page| (page.db, page.keys)), Some(expected));
        }
        assert!(key_log.page().await.unwrap().is_none());
    }
}
