//! `proxy.toml`: from the text that an operator wrote to settings that need no further checks.
//!
//! An error names the file, the line and the key. It quotes no value but a name, an address or a
//! path, since a secret can be pasted onto any line.

mod access;
mod backend;
mod document;
mod json;
mod load;
mod schema;
mod seed;
mod settings;
#[cfg(test)]
mod tests;
mod text;
pub mod twemproxy;
mod values;

pub use access::is_loopback;
pub use backend::{default_state_file, node_url};
pub use json::read_json;
pub use load::read_pins;
pub use seed::{MAX_WEIGHT, check_pins, check_shard_name};
pub use settings::*;
pub use text::{decode_bytes, decode_text, read_text};
pub use values::quote;
