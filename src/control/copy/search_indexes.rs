//! Finds the search indexes that one node has and another lacks.

use bytes::Bytes;

use super::fault::Fault;
use super::link::Link;
use crate::resp::Value;

/// A search index that the source has and the target lacks.
pub struct Index {
    pub name: Bytes,
    /// The `TYPE` of its documents.
    kind: &'static str,
    /// None at all stands for every key.
    prefixes: Vec<Bytes>,
}

impl Index {
    pub fn covers(&self, key: &[u8], kind: &str) -> bool {
        kind == self.kind && (self.prefixes.is_empty() || self.prefixes.iter().any(|it| key.starts_with(it)))
    }
}

pub async fn missing(source: &mut Link, target: &mut Link) -> Result<Vec<Index>, Fault> {
    let (wanted, present) = tokio::try_join!(names(source), names(target))?;
    let mut missing = Vec::new();
    for name in wanted.into_iter().filter(|name| !present.contains(name)) {
        let info = source.call(&[b"FT.INFO", &name]).await?;
        let field = |name| info.field("index_definition")?.field(name);
        let is_json = field("key_type").and_then(Value::as_str) == Some("JSON");
        let prefixes = field("prefixes").map_or(&[][..], Value::items);
        let prefixes = prefixes.iter().filter_map(Value::as_bytes).cloned().collect();
        missing.push(Index { name, kind: if is_json { "ReJSON-RL" } else { "hash" }, prefixes });
    }
    Ok(missing)
}

async fn names(link: &mut Link) -> Result<Vec<Bytes>, Fault> {
    if !link.has_command("FT._LIST").await? {
        return Ok(Vec::new());
    }
    Ok(link.call(&[b"FT._LIST"]).await?.items().iter().filter_map(Value::as_bytes).cloned().collect())
}
