//! A file that a verb was given.

use std::io;
use std::path::Path;

use anyhow::{Context, Result};

/// The text of `file`, or of stdin for `-`.
pub fn read(file: &Path) -> Result<String> {
    if file == Path::new("-") {
        io::read_to_string(io::stdin()).context("cannot read stdin")
    } else {
        crate::config::read_text(file)
    }
}
