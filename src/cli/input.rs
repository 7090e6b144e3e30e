//! A file that a verb was given.

use std::io;
use std::path::Path;

use anyhow::{Context, Result};

use crate::config::{decode_text, read_text};

/// The text of `file`, or of stdin for `-`.
pub fn read(file: &Path) -> Result<String> {
    if file == Path::new("-") {
        decode_text(io::stdin()).context("cannot read stdin")
    } else {
        read_text(file)
    }
}
