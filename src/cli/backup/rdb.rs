//! Recognizes the files that a server would refuse without a reason, or load only in part without a word.
//!
//! It looks only at how a dump starts and ends. The keys in between are the server's to read.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use crc::{CRC_64_REDIS, Crc, Table};

const SIGNATURE_BYTES: usize = 9;
/// A dump ends with this byte and a checksum of everything up to there.
const END: u8 = 0xff;
const CHECKSUM_BYTES: usize = 8;
static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);
/// `redis-cli --rdb -` leaves the mark that ends the transfer behind the dump, in this many hex digits.
const MARK_BYTES: usize = 40;

/// The file's signature, such as `REDIS0011`.
pub fn format_of(file: &Path) -> Result<String> {
    let mut start = Vec::new();
    File::open(file)?.take(256).read_to_end(&mut start)?;
    signature(&start, file)
}

fn signature(start: &[u8], file: &Path) -> Result<String> {
    let shown = file.display();
    ensure!(!start.starts_with(b"\x1f\x8b"), "{shown} is compressed; unpack it with gunzip first");
    let signature = start
        .get(..SIGNATURE_BYTES)
        .filter(|bytes| has_signature(bytes))
        .with_context(|| format!("{shown} is not an RDB file; name one, or the folder of a backup"))?;
    // A server would read it only as far as the last rewrite, and say nothing of the rest.
    let is_log = memchr::memmem::find(start, b"aof-preamble\xc0\x01").is_some();
    ensure!(!is_log, "{shown} is an append-only file; have a server load it and SAVE, and restore that dump");
    Ok(signature.escape_ascii().to_string())
}

/// Fails if data follows the file's first dump, where a server stops reading.
pub fn require_one_dump(file: &Path) -> Result<()> {
    let (shown, mut reader) = (file.display(), BufReader::with_capacity(1 << 20, File::open(file)?));
    if !skip_dump(&mut reader)? {
        // The server says whether it is torn or damaged.
        return Ok(());
    }
    let (length, mut rest) = (reader.stream_position()?, Vec::new());
    reader.take(4096).read_to_end(&mut rest)?;
    // This CRC can also match a few bytes early, as for one in 256 dumps whose last value ends with `END`, which
    // a listpack does. The bytes of the true checksum that are then left over are zeros.
    let zeros = rest.iter().take(CHECKSUM_BYTES - 1).take_while(|&&byte| byte == 0).count();
    let length = length + zeros as u64;
    match rest[zeros..].trim_ascii() {
        [] => Ok(()),
        mark if mark.len() == MARK_BYTES && mark.iter().all(u8::is_ascii_hexdigit) => Ok(()),
        next if has_signature(next) => bail!(
            "{shown} holds several dumps, one after another, and the first ends after {length} bytes; \
             restore each from a file of its own"
        ),
        _ => bail!(
            "{shown} goes on behind its dump, which ends after {length} bytes, and the rest would not be \
             restored; if the rest is of no use, cut it off with `head -c {length}`"
        ),
    }
}

/// Reads past the checksum that ends the first dump. False if it finds none.
fn skip_dump(reader: &mut BufReader<impl Read + Seek>) -> io::Result<bool> {
    let (mut digest, mut part, mut next) = (CHECKSUM.digest(), Vec::new(), Vec::new());
    loop {
        part.clear();
        if reader.take(64 << 10).read_until(END, &mut part)? == 0 {
            return Ok(false);
        }
        digest.update(&part);
        if part.last() != Some(&END) {
            continue;
        }
        next.clear();
        reader.take((CHECKSUM_BYTES + SIGNATURE_BYTES) as u64).read_to_end(&mut next)?;
        let is_end = next.split_first_chunk::<CHECKSUM_BYTES>().is_some_and(|(stored, rest)| {
            // Under `rdbchecksum no` a server stores zeros, which a value may hold too.
            let stored = u64::from_le_bytes(*stored);
            stored == digest.clone().finalize() || (stored == 0 && has_signature(rest))
        });
        let used = if is_end { CHECKSUM_BYTES } else { 0 };
        reader.seek_relative(used as i64 - next.len() as i64)?;
        if is_end {
            return Ok(true);
        }
    }
}

fn has_signature(bytes: &[u8]) -> bool {
    bytes.starts_with(b"REDIS") || bytes.starts_with(b"VALKEY")
}

#[cfg(any(test, fuzzing))]
pub fn fuzz(file: &[u8]) {
    let _ = (signature(file, Path::new("dump.rdb")), skip_dump(&mut BufReader::new(io::Cursor::new(file))));
}

#[cfg(test)]
mod tests {
    use super::*;

    const DUMP: &[u8] = include_bytes!("../../../tests/fixtures/backup-1/1-a.rdb");

    fn refusal(parts: &[&[u8]]) -> Option<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, parts.concat()).unwrap();
        require_one_dump(file.path()).err().map(|error| error.to_string())
    }

    #[test]
    fn data_behind_a_dump_is_refused_with_or_without_a_checksum() {
        let unsummed = [&DUMP[..DUMP.len() - CHECKSUM_BYTES], &[0; CHECKSUM_BYTES]].concat();
        let several = format!("the first ends after {} bytes", DUMP.len());
        assert!(refusal(&[DUMP, DUMP]).unwrap().contains(&several));
        assert!(refusal(&[&unsummed, &unsummed]).unwrap().contains(&several));
        let log = b"*2\r\n$3\r\nDEL\r\n$1\r\na\r\n";
        assert!(refusal(&[DUMP, log]).unwrap().contains(&format!("head -c {}", DUMP.len())));
    }

    #[test]
    fn a_dump_whose_last_value_ends_like_a_dump_passes_whatever_its_checksum() {
        for byte in 0..=u8::MAX {
            let body = [&b"REDIS0010"[..], &[byte, END, END]].concat();
            let dump = [&body[..], &CHECKSUM.checksum(&body).to_le_bytes()].concat();
            assert_eq!(refusal(&[&dump]), None);
            assert!(refusal(&[&dump, &dump]).unwrap().contains("several dumps"));
        }
    }

    #[test]
    fn a_line_break_the_mark_of_a_transfer_and_a_dump_stored_as_a_value_pass() {
        for rest in ["", "\r\n", &"3f".repeat(MARK_BYTES / 2)] {
            assert_eq!(refusal(&[DUMP, rest.as_bytes()]), None);
        }
        let outer = [b"REDIS0010", DUMP, DUMP, &[END]].concat();
        assert_eq!(refusal(&[&outer, &CHECKSUM.checksum(&outer).to_le_bytes()]), None);
    }
}
