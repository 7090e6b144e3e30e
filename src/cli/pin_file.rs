//! Pins as a file: `advise` and `placement` print what `placement --pins` reads.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;
use serde_json::json;

use crate::config::{read_json, read_pins};
use crate::topology::Pin;

/// `[[pin]]` tables, as in `proxy.toml`.
pub fn write(pins: &[Pin]) -> String {
    let table = |pin: &Pin| {
        // A JSON string, number or list of strings is TOML too. `${` would be read from the environment.
        let pin = json!(pin);
        let line = |key| Some(format!("{key} = {}\n", pin.get(key)?).replace("${", "$${"));
        let lines: String = ["name", "db", "keys", "except"].into_iter().filter_map(line).collect();
        format!("\n[[pin]]\n{lines}")
    };
    pins.iter().map(table).collect()
}

/// The `[[pin]]` tables of TOML, or the pins in JSON: a list, a topology, or what `advise --json` prints.
pub fn read(text: &str, path: &Path) -> Result<Vec<Pin>> {
    // A table's header also opens with a bracket, but has a name after it.
    let start = text.trim_start().trim_start_matches(|c: char| c == '[' || c.is_whitespace());
    let is_json = path.extension().is_some_and(|extension| extension == "json")
        || start.starts_with(['{', ']'])
        || (start.is_empty() && text.contains('['));
    let pins = match is_json {
        true => from_json(text).map_err(|problem| anyhow!("{}: {problem}", path.display()))?,
        false => read_pins(text, path)?,
    };
    pins.with_context(|| format!("{}: it has no [[pin]]; to remove all pins use --no-pins", path.display()))
}

fn from_json(text: &str) -> Result<Option<Vec<Pin>>, String> {
    #[derive(Deserialize)]
    struct Holder {
        #[serde(alias = "pin")]
        pins: Option<Vec<Pin>>,
        result: Option<Box<Holder>>,
    }
    if text.trim_start().starts_with('[') {
        return read_json(text.as_bytes());
    }
    let Holder { pins, result } = read_json(text.as_bytes())?;
    Ok(pins.or_else(|| result?.pins))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<Pin>> {
        super::read(text, Path::new("pins"))
    }

    #[test]
    fn pins_are_read_as_they_were_written_and_from_json() {
        let list = json!([{"name": "a\"b", "keys": ["x\\*", "é\n*", "${a}"]}, {"name": "rest", "db": 1, "except": ["c:*"]}]);
        let pins = read(&list.to_string()).unwrap();
        assert_eq!(json!(pins), list);
        assert_eq!(read(&write(&pins)).unwrap(), pins);
        assert_eq!(read(&json!({"result": {"pins": list}}).to_string()).unwrap(), pins);
    }

    #[test]
    fn a_json_file_that_starts_wrongly_is_not_taken_for_toml() {
        let error = super::read("// ours\n[]", Path::new("pins.json")).unwrap_err();
        assert!(error.to_string().contains("not valid JSON"), "{error}");
    }

    #[test]
    fn a_file_without_pins_does_not_remove_them_all() {
        for text in ["", "{}", "[[pins]]\nnom = 1", "password = s3cret"] {
            assert!(!format!("{:#}", read(text).unwrap_err()).contains("s3cret"));
        }
    }
}
