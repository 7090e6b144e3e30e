//! Reads JSON that a person wrote, with errors that name the field and no Rust type.

use serde::de::DeserializeOwned;

use super::text::paste_hint;

/// What serde says that it expected, and the same for someone who writes JSON.
const EXPECTATIONS: [(&str, &str); 11] = [
    ("a nonzero u", "a whole number, 1 or more"),
    ("u16", WHOLE),
    ("u32", WHOLE),
    ("u64", WHOLE),
    ("usize", WHOLE),
    ("f64", "a number"),
    ("a boolean", "true or false"),
    ("a string", "text in quotes"),
    ("a sequence", "a list in brackets"),
    ("a tuple of size 2", "a first and a last slot, as in [0, 99]"),
    ("a map", OBJECT),
];
const WHOLE: &str = "a whole number, 0 or more";
const OBJECT: &str = "an object in braces";

pub fn read_json<T: DeserializeOwned>(text: &[u8]) -> Result<T, String> {
    let value = serde_json::from_slice(text).map_err(|error| {
        let line = text.split(|&byte| byte == b'\n').nth(error.line().saturating_sub(1));
        format!("not valid JSON: {error}{}", paste_hint(&String::from_utf8_lossy(line.unwrap_or_default())))
    });
    value.map(drop::<serde::de::IgnoredAny>)?;
    // From the text again, since a parsed value would hide a field that is given twice.
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(text)).map_err(|error| {
        let place = format!(" at line {} column {}", error.inner().line(), error.inner().column());
        let problem = plain(error.inner().to_string().trim_end_matches(&place));
        match error.path().to_string() {
            path if path == "." || problem.starts_with("unknown field") && !path.contains('.') => problem,
            path => format!("`{path}`: {problem}"),
        }
    })
}

/// Rewords serde's complaint about a value. It leaves the value out, which may be a misplaced secret.
fn plain(problem: &str) -> String {
    let Some((found, expected)) = problem.rsplit_once(", expected ") else {
        let missing = problem.strip_prefix("missing field ").map(|field| format!("{field} is missing"));
        return missing.unwrap_or_else(|| problem.to_owned());
    };
    if found.starts_with("unknown field") {
        return problem.to_owned();
    }
    let known = EXPECTATIONS.iter().find(|(rust, _)| expected.starts_with(rust)).map(|(_, plain)| *plain);
    let expected = known.unwrap_or(if expected.starts_with("struct ") { OBJECT } else { expected });
    if expected == WHOLE && found.starts_with("invalid value: integer") && !found.contains("`-") {
        return "the number is too large".to_owned();
    }
    let is_quoted = found.starts_with("invalid type: string") && expected.contains("number");
    format!("expected {expected}{}", if is_quoted { ", without quotes" } else { "" })
}
