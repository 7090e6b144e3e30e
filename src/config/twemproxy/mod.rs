//! Turns one pool of a nutcracker file into a `proxy.toml` that finds every key where it is.

mod pool;
mod render;
mod yaml;

use std::path::Path;

use anyhow::{Context, Result, bail};

use super::settings::Config;
use pool::Pool;
use yaml::Entry;

/// The `proxy.toml` for the pool called `name`, or for the only one.
pub fn import(yaml: &str, name: Option<&str>) -> Result<String> {
    let document = yaml::parse(yaml)?;
    let pool = Pool::read(choose(document.entries()?, name)?)?;
    let toml = render::render(&pool);
    Config::parse(&toml, Path::new("proxy.toml")).context("keyway could not run this pool's equivalent")?;
    Ok(toml)
}

fn choose<'a>(pools: &'a [Entry], name: Option<&str>) -> Result<&'a Entry> {
    if let Some(other) = pools.iter().find(|pool| pool.value.entries().is_err()) {
        return Err(other.error("expected a pool here, with its settings indented below its name"));
    }
    let names = || pools.iter().map(|pool| format!("{:?}", pool.key)).collect::<Vec<_>>().join(", ");
    match (pools, name) {
        ([], _) => bail!("the file holds no pool"),
        ([only], None) => Ok(only),
        (_, None) => bail!("the file holds several pools: {}; choose one with --pool NAME", names()),
        (_, Some(name)) => (pools.iter().find(|pool| pool.key == name))
            .with_context(|| format!("there is no pool {name:?}; the file holds {}", names())),
    }
}
