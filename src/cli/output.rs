//! The only way to stdout and stderr, so that no key or name can send escape codes to a terminal.

use std::fmt::{Display, Write as _};
use std::io::{self, Write as _};

use anyhow::{Context, Result};
use serde::Serialize;

/// Prints a result. A reader that has left, as `head` does, is no error.
pub fn print(text: impl Display) -> Result<()> {
    print_while_read(text).map(drop)
}

/// As [`print`]. False once the reader has left.
pub fn print_while_read(text: impl Display) -> Result<bool> {
    let mut stdout = io::stdout().lock();
    match writeln!(stdout, "{}", escape(text.to_string().trim_end())).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write the result"),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Prints progress, a warning or an error. If stderr is closed there is nobody left to tell.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", escape(&text.to_string()));
}

/// Escapes line breaks too, so that foreign text cannot forge a line of output.
pub fn one_line(text: &str) -> String {
    escape(text).replace('\n', r"\n").replace('\t', r"\t")
}

/// Writes control characters as `\u001b`, which inside a JSON or TOML string means the same.
fn escape(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if (c.is_control() && !matches!(c, '\n' | '\t')) || reorders(c) {
            let _ = write!(escaped, "\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// An enum's value as the API spells it.
pub fn word(value: &impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().to_owned()
}

/// `1,234,567`
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `1 shard`, `3 shards`
pub fn several(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or_default();
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// `1.5 GiB`
pub fn bytes(number: u64) -> String {
    bytesize::ByteSize(number).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_json_means_the_same() {
        let text = "a\u{1b}[2J\u{7f}\u{9b}\u{202e}é\n";
        let json = escape(&serde_json::to_string(text).unwrap());
        assert_eq!(json, r#""a\u001b[2J\u007f\u009b\u202eé\n""#);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
    }
}
