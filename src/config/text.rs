//! Text files as editors on any system save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

/// Far above any real file; it stops a path such as `/dev/zero` from filling the memory.
const MAX_BYTES: u64 = 16 << 20;

/// The text of the file at `path`, as [`decode_text`] reads it.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || decode_text(File::open(path)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Reads a bounded amount, and decodes it as [`decode_bytes`] does.
pub fn decode_text(source: impl Read) -> Result<String> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 16 MiB");
    decode_bytes(&bytes)
}

/// Decodes UTF-8, or UTF-16 with a byte order mark, and drops the mark.
pub fn decode_bytes(bytes: &[u8]) -> Result<String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if is_malformed {
        let line = line_at(text.as_bytes(), text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0));
        bail!("line {line} is not {}; save the file as UTF-8", encoding.name());
    }
    Ok(text.into_owned())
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
