//! keyway in twemproxy's place. The real `nutcracker` judges where keys belong.

mod import;
mod placement;
#[path = "../support/mod.rs"]
mod support;

use support::{Finished, keyway_command, run, scratch_dir};

/// `keyway import-twemproxy` on a file with these bytes.
fn import(yaml: impl AsRef<[u8]>, args: &[&str]) -> Finished {
    let dir = scratch_dir();
    let path = dir.path().join("nutcracker.yml");
    std::fs::write(&path, yaml).unwrap();
    run(keyway_command().arg("import-twemproxy").arg(path).args(args))
}
