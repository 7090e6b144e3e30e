//! `manifest.json`, which says what a backup consists of. It is written last, so a backup that has
//! one is whole.

use serde::{Deserialize, Serialize};

use super::request::Origin;
use crate::config::read_json;
use crate::control::state::export::TopologyDocument;

/// Raise it with any change that an older keyway would misread, and keep reading the older ones.
const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    format: u32,
    /// The backup's moment: RFC 3339, in UTC.
    pub taken: String,
    /// One for each shard.
    pub files: Vec<Part>,
    pub topology: TopologyDocument,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Checksum {
    pub bytes: u64,
    pub sha256: String,
}

/// One RDB file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    pub name: String,
    #[serde(flatten)]
    pub checksum: Checksum,
    #[serde(flatten)]
    pub origin: Origin,
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

impl Manifest {
    pub(super) fn new(taken: String, files: Vec<Part>, topology: TopologyDocument) -> Manifest {
        Manifest { format: FORMAT, taken, files, topology }
    }

    /// The error completes the sentence "the manifest …".
    pub fn parse(text: &str) -> Result<Manifest, String> {
        let damaged = |error| format!("is damaged ({error})");
        let Header { format } = read_json(text.as_bytes()).map_err(damaged)?;
        if format != FORMAT {
            return Err(format!(
                "has format {format}, and this keyway reads format {FORMAT}; run the newer keyway that wrote it"
            ));
        }
        let manifest: Manifest = read_json(text.as_bytes()).map_err(damaged)?;
        let shards = manifest.topology.shards.iter().map(|shard| &shard.name);
        if !shards.eq(manifest.files.iter().map(|file| &file.origin.shard)) {
            return Err("is damaged (it does not list one file for each shard)".to_owned());
        }
        Ok(manifest)
    }
}
