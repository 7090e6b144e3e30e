//! Text files as editors on any system save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// Far above any real file; it stops a path such as `/dev/zero` from filling the memory.
const MAX_BYTES: u64 = 16 << 20;

/// Reads UTF-8, or UTF-16 with a byte order mark, and drops the mark.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 16 MiB");
        decode(&bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// The number of the line that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Names what pasting from a web page or a chat left in `text`, for the end of an error message.
pub fn paste_hint(text: &str) -> &'static str {
    if text.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if text.contains(|c: char| (c.is_whitespace() && !c.is_ascii()) || c == '\u{200b}') {
        "; there is a no-break or invisible space here, so type the line again"
    } else if text.contains(|c| ('\u{ff01}'..='\u{ff5e}').contains(&c)) {
        "; there are full-width characters here, so type the line again in ASCII"
    } else if text.starts_with("```") {
        "; remove the lines of backticks"
    } else {
        ""
    }
}

fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| rest.is_empty()).context("it is damaged UTF-16; save it as UTF-8")
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).map(str::to_owned).map_err(|error| {
            anyhow!("line {} is not UTF-8; save the file as UTF-8", line_at(rest, error.valid_up_to()))
        }),
    }
}
