//! YAML as twemproxy reads it: every scalar is text, so the password `0123` stays `0123`.

use std::fmt::Display;

use anyhow::{Error, Result, anyhow, bail, ensure};
use serde_saphyr::granit_parser::{Event, Parser};

use crate::config::text::paste_hint;

/// Pools hold settings, and one setting holds a list; the rest is slack for a better message.
const MAX_DEPTH: usize = 8;

pub struct Node {
    pub line: usize,
    pub shape: Shape,
}

pub enum Shape {
    Text(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

pub struct Entry {
    pub line: usize,
    pub key: String,
    pub value: Node,
}

impl Node {
    pub fn entries(&self) -> Result<&[Entry]> {
        match &self.shape {
            Shape::Map(entries) => Ok(entries),
            _ => bail!(
                "line {}: this is not a twemproxy file, whose YAML maps pool names to settings",
                self.line
            ),
        }
    }
}

impl Entry {
    pub fn error(&self, problem: impl Display) -> Error {
        anyhow!("line {}: `{}`: {problem}", self.line, self.key.escape_debug())
    }

    pub fn text(&self) -> Result<&str> {
        match &self.value.shape {
            Shape::Text(text) => Ok(text),
            _ => Err(self.error(r#"expected a single value; one with brackets needs quotes, as in "{}""#)),
        }
    }

    pub fn parse<T, E: Display>(&self, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<T> {
        parse(self.text()?).map_err(|problem| self.error(problem))
    }
}

/// The file's one document; an empty map if it has none.
pub fn parse(text: &str) -> Result<Node> {
    // The lists and maps that are still open, each with its line and its children so far.
    let mut open: Vec<(usize, Vec<Node>)> = Vec::new();
    let mut root = None;
    for event in Parser::new_from_str(text.trim_start_matches('\u{feff}')) {
        let (event, span) = event.map_err(|error| {
            // What follows `*` or `&` in an unquoted password would be repeated as an anchor's name.
            let cause = Some(error.info()).filter(|info| !info.contains("anchor") && !info.contains("tag"));
            let cause =
                cause.unwrap_or_else(|| "a value that starts with `*`, `&` or `!` needs quotes".into());
            // A missing space after a key is only noticed on the next line.
            let line = error.marker().line();
            let suspects = text.lines().zip(1..).take(line).skip(line.saturating_sub(2));
            let hint =
                suspects.map(|(text, line)| (line, paste_hint(text))).find(|(_, hint)| !hint.is_empty());
            let (line, hint) = hint.unwrap_or((line, ""));
            anyhow!("line {line}: not valid YAML: {cause}{hint}")
        })?;
        let line = span.start.line();
        ensure!(
            !event.is_alias() && event.anchor_id().is_none() && event.tag().is_none(),
            "line {line}: twemproxy reads no YAML anchors, aliases or tags; write the value out, in quotes"
        );
        let node = match event {
            // The parser spells a value that was left out as `~`.
            Event::Scalar { .. } if span.is_empty() => Node { line, shape: Shape::Text(String::new()) },
            Event::Scalar { value, .. } => Node { line, shape: Shape::Text(value.into_owned()) },
            Event::SequenceStart { .. } | Event::MappingStart { .. } => {
                ensure!(open.len() < MAX_DEPTH, "line {line}: nested deeper than any twemproxy file");
                open.push((line, Vec::new()));
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let (line, children) = open.pop().unwrap_or_default();
                let is_list = matches!(event, Event::SequenceEnd { .. });
                Node {
                    line,
                    shape: if is_list { Shape::List(children) } else { Shape::Map(pairs(children)?) },
                }
            }
            _ => continue,
        };
        match open.last_mut() {
            Some((_, children)) => children.push(node),
            None if matches!(&node.shape, Shape::Text(text) if text.is_empty()) => {}
            None if root.is_some() => {
                bail!("line {}: twemproxy reads one YAML document; remove the `---`", node.line)
            }
            None => root = Some(node),
        }
    }
    Ok(root.unwrap_or(Node { line: 1, shape: Shape::Map(Vec::new()) }))
}

fn pairs(children: Vec<Node>) -> Result<Vec<Entry>> {
    let mut entries: Vec<Entry> = Vec::new();
    let mut children = children.into_iter();
    while let (Some(Node { line, shape }), Some(value)) = (children.next(), children.next()) {
        let Shape::Text(key) = shape else {
            bail!("line {line}: expected a name; if this is a template, import the file that it produces");
        };
        let entry = Entry { line, key, value };
        if let Some(earlier) = entries.iter().find(|earlier| earlier.key == entry.key) {
            return Err(entry.error(format!("line {} already has this; keep one of them", earlier.line)));
        }
        entries.push(entry);
    }
    Ok(entries)
}
