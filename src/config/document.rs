//! A walk over parsed TOML that keeps each value's line.
//!
//! serde's derived readers would quote the offending line, secrets and all, and lose the line of a
//! value that is only wrong in the light of another.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::text::{line_at, paste_hint};
use super::{schema, values};

/// The file, and the environment that its `${NAME}`s are read from.
pub struct Source<'a> {
    pub path: &'a Path,
    pub text: &'a str,
    pub environment: &'a dyn Fn(&str) -> Option<String>,
}

/// A table whose keys are all known. One that the file leaves out has no entries.
pub struct Table<'a> {
    source: &'a Source<'a>,
    name: String,
    offset: usize,
    entries: Option<&'a DeTable<'a>>,
}

/// A value with its dotted key.
#[derive(Clone)]
pub struct Field<'a> {
    source: &'a Source<'a>,
    key: String,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Source<'a> {
    pub fn parse(&self) -> Result<Spanned<DeTable<'a>>> {
        DeTable::parse(self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line(offset) - 1).unwrap_or_default();
            let key = line.split(['=', ':']).next().unwrap_or_default().trim();
            let key = if schema::is_key(key) { format!("`{key}`: ") } else { String::new() };
            let hint = paste_hint(line);
            anyhow!("{}: {key}not valid TOML: {}{hint}", self.place(offset), error.message())
        })
    }

    pub fn root(&'a self, entries: &'a DeTable<'a>) -> Result<Table<'a>> {
        Table { source: self, name: String::new(), offset: 0, entries: Some(entries) }.checked()
    }

    /// The tables listed under `key`, whatever else the file holds. They are read as `[[name]]`.
    pub fn tables(
        &'a self,
        entries: &'a DeTable<'a>,
        key: &str,
        name: &str,
    ) -> Option<Result<Vec<Table<'a>>>> {
        let field = Field { source: self, key: name.to_owned(), value: entries.get(key)? };
        Some(field.items().iter().map(Field::table).collect())
    }

    fn line(&self, offset: usize) -> usize {
        line_at(self.text.as_bytes(), offset)
    }

    fn place(&self, offset: usize) -> String {
        format!("{}, line {}", self.path.display(), self.line(offset))
    }
}

impl<'a> Table<'a> {
    fn checked(self) -> Result<Table<'a>> {
        let known = schema::keys_of(&self.name);
        let keys = self.entries.into_iter().flat_map(|entries| entries.keys());
        let unknown = keys.filter(|key| !known.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(self) };
        Err(anyhow!(
            "{}: unknown key `{}`; {}",
            self.source.place(key.span().start),
            self.dotted(key.get_ref()).escape_debug(),
            schema::advice(&self.name, key.get_ref())
        ))
    }

    fn dotted(&self, key: &str) -> String {
        if self.name.is_empty() { key.to_owned() } else { format!("{}.{key}", self.name) }
    }

    pub fn is_present(&self) -> bool {
        self.entries.is_some()
    }

    pub fn error(&self, problem: impl Display) -> Error {
        anyhow!("{}: {}: {problem}", self.source.place(self.offset), schema::header(&self.name))
    }

    pub fn field(&self, key: &str) -> Option<Field<'a>> {
        debug_assert!(schema::keys_of(&self.name).contains(&key), "{key} is missing from the schema");
        Some(Field { source: self.source, key: self.dotted(key), value: self.entries?.get(key)? })
    }

    pub fn require(&self, key: &str) -> Result<Field<'a>> {
        self.field(key).ok_or_else(|| self.error(format!("`{key}` is missing")))
    }

    /// What `read` makes of the key's value, if the key is there.
    pub fn get<T>(&self, key: &str, read: impl FnOnce(&Field<'a>) -> Result<T>) -> Result<Option<T>> {
        self.field(key).as_ref().map(read).transpose()
    }

    /// The items of a list, none if the key is absent.
    pub fn items(&self, key: &str) -> Vec<Field<'a>> {
        self.field(key).map(|field| field.items()).unwrap_or_default()
    }

    pub fn table(&self, key: &str) -> Result<Table<'a>> {
        let absent =
            || Table { source: self.source, name: self.dotted(key), offset: self.offset, entries: None };
        Ok(self.get(key, Field::table)?.unwrap_or_else(absent))
    }

    pub fn tables(&self, key: &str) -> Result<Vec<Table<'a>>> {
        self.items(key).iter().map(Field::table).collect()
    }
}

impl<'a> Field<'a> {
    pub fn line(&self) -> usize {
        self.source.line(self.value.span().start)
    }

    /// `remark`, after the file, the line and the key.
    pub fn note(&self, remark: impl Display) -> String {
        format!("{}: `{}`: {remark}", self.source.place(self.value.span().start), self.key)
    }

    pub fn error(&self, problem: impl Display) -> Error {
        Error::msg(self.note(problem))
    }

    fn expected(&self, what: &str) -> Error {
        self.error(format!("expected {what}; this is of type {}", self.value.get_ref().type_str()))
    }

    fn table(&self) -> Result<Table<'a>> {
        let expected = || self.expected(&format!("a table, written {}", schema::header(&self.key)));
        let entries = Some(self.value.get_ref().as_table().ok_or_else(expected)?);
        Table { source: self.source, name: self.key.clone(), offset: self.value.span().start, entries }
            .checked()
    }

    /// The items of a list. A single value is a list of one.
    pub fn items(&self) -> Vec<Field<'a>> {
        match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(|value| Field { value, ..self.clone() }).collect(),
            _ => vec![self.clone()],
        }
    }

    /// A string, with the environment filled in.
    pub fn text(&self) -> Result<String> {
        let text = self.value.get_ref().as_str().ok_or_else(|| self.expected("text in quotes"))?;
        values::expand(text, self.source.environment).map_err(|problem| self.error(problem))
    }

    /// Any single value as text, so that a number or a flag can come from the environment too.
    pub fn parse<T, E: Display>(&self, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<T> {
        let text = match self.value.get_ref() {
            DeValue::String(_) => self.text()?,
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Float(number) => number.to_string(),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map_err(|_| self.error("the number is too large"))?
                .to_string(),
            _ => return Err(self.expected("a single value")),
        };
        parse(text.trim()).map_err(|problem| self.error(problem))
    }

    pub fn flag(&self) -> Result<bool> {
        self.one_of(&[("true", true), ("false", false)])
    }

    pub fn number<T: TryFrom<u64>>(&self, range: RangeInclusive<u64>) -> Result<T> {
        self.parse(|text| {
            let number = text.parse().ok().filter(|number| range.contains(number));
            number
                .and_then(|number| T::try_from(number).ok())
                .ok_or_else(|| format!("expected a whole number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn one_of<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        self.parse(|text| values::one_of(text, choices))
    }

    pub fn path(&self) -> Result<PathBuf> {
        match self.text()? {
            text if text.is_empty() => Err(self.error("the path is empty")),
            text => Ok(beside(self.source.path, text)),
        }
    }
}

/// `path`, taken from the folder of `file` if it is relative.
pub fn beside(file: &Path, path: impl AsRef<Path>) -> PathBuf {
    let path = file.parent().unwrap_or(file).join(path);
    std::path::absolute(&path).unwrap_or(path)
}
