//! The first line of a script, as in `#!lua flags=no-writes`.

use super::Valkey;
use crate::resp::split_inline;

const FLAGS: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

/// Whether a script or function may write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writes {
    /// It has no first line, so each call is judged by itself.
    #[default]
    Undeclared,
    Yes,
    EvenIfFull,
    No,
}

impl Writes {
    pub fn with_flag(self, flag: &str) -> Writes {
        match flag {
            "no-writes" => Writes::No,
            "allow-oom" if self != Writes::No => Writes::EvenIfFull,
            _ => self,
        }
    }
}

/// What follows the first line, with its line end, so that lines keep their numbers.
pub fn code(source: &[u8]) -> &[u8] {
    match memchr::memchr(b'\n', source) {
        Some(end) if source.starts_with(b"#!") => &source[end..],
        _ => source,
    }
}

/// Reads a script's first line. The errors are the nodes'.
pub fn read(source: &[u8], valkey: Valkey) -> Result<Writes, String> {
    if !source.starts_with(b"#!") {
        return Ok(Writes::Undeclared);
    }
    let end = memchr::memchr(b'\n', source).ok_or("Invalid script shebang")?;
    let words = split_inline(&source[..end]).map_err(|_| "Invalid engine in script shebang")?;
    let mut words = words.iter().map(|word| String::from_utf8_lossy(word));
    let engine = words.next().unwrap_or_default();
    if engine != "#!lua" && !valkey.has_engines() {
        return Err(format!("Unexpected engine in script shebang: {engine}"));
    }
    let mut writes = Writes::Yes;
    for word in words {
        let flags = word.strip_prefix("flags=").ok_or(format!("Unknown lua shebang option: {word}"))?;
        for flag in flags.split(',').filter(|_| !flags.is_empty()) {
            if !FLAGS.contains(&flag) {
                return Err(format!("Unexpected flag in script shebang: {flag}"));
            }
            writes = writes.with_flag(flag);
        }
    }
    match engine.strip_prefix("#!").unwrap_or_default() {
        name if name.eq_ignore_ascii_case("lua") => Ok(writes),
        name => Err(format!("Could not find scripting engine '{name}'")),
    }
}
