//! Pins as a file: `advise` and `placement` print what `placement --pins` reads.

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::config::{line_at, paste_hint};
use crate::topology::Pin;

/// `[[pin]]` tables, as in `proxy.toml`.
pub fn write(pins: &[Pin]) -> String {
    let table = |pin: &Pin| {
        // A JSON string, number or list of strings is TOML too.
        let pin = json!(pin);
        let line = |key| Some(format!("{key} = {}\n", pin.get(key)?));
        let lines: String = ["name", "db", "keys", "except"].into_iter().filter_map(line).collect();
        format!("\n[[pin]]\n{lines}")
    };
    pins.iter().map(table).collect()
}

/// The `[[pin]]` tables of TOML, or the pins in JSON: a list, a topology, or what `advise --json` prints.
pub fn read(text: &str) -> Result<Vec<Pin>> {
    let document: Value = match serde_json::from_str(text) {
        Err(_) if !text.trim_start().starts_with('{') => toml::from_str(text).map_err(|error| {
            // Not the error's own display, which quotes the line: this may be a config with its secrets.
            let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
            let hint = paste_hint(text.lines().nth(line - 1).unwrap_or_default());
            anyhow!("line {line}: {}{hint}", error.message())
        })?,
        parsed => parsed?,
    };
    let mut places = ["", "/pin", "/pins", "/result/pins"].into_iter();
    let pins = places.find_map(|place| document.pointer(place).filter(|pins| pins.is_array()));
    Ok(Vec::deserialize(pins.context("it has no [[pin]]; to remove all pins use --no-pins")?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pins_are_read_as_they_were_written_and_from_json() {
        let list =
            json!([{"name": "a\"b", "keys": ["x\\*", "é\n*"]}, {"name": "rest", "db": 1, "except": ["c:*"]}]);
        let pins = read(&list.to_string()).unwrap();
        assert_eq!(json!(pins), list);
        assert_eq!(read(&write(&pins)).unwrap(), pins);
        assert_eq!(read(&json!({"result": {"pins": list}}).to_string()).unwrap(), pins);
    }

    #[test]
    fn a_file_without_pins_does_not_remove_them_all() {
        for text in ["", "{}", "[[pins]]\nnom = 1", "password = s3cret"] {
            assert!(!format!("{:#}", read(text).unwrap_err()).contains("s3cret"));
        }
    }
}
