//! `SIGHUP`: puts the file's settings in force, or leaves everything as it is.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::logging::Logging;
use crate::config::{Config, is_loopback};
use crate::hub::Hub;
use crate::net::Listen;

/// Says whether the config was reloaded. The events tell the operator.
pub async fn reload(hub: &Arc<Hub>, path: &Path, logging: &Logging) -> bool {
    let file = path.display();
    match apply(hub.clone(), path, logging).await {
        Ok(kept) => {
            hub.events.info("reload", None, format!("reloaded {file}"));
            if !kept.is_empty() {
                let kept = kept.join(", ");
                let message = format!("a change of {kept} needs a restart, such as `keyway run --takeover`");
                hub.events.warn("reload", None, message);
            }
            true
        }
        Err(error) => {
            hub.events.warn("reload", None, format!("not reloaded, the running config stays: {error:#}"));
            false
        }
    }
}

/// Returns the settings that differ in the file and were kept as they run.
async fn apply(hub: Arc<Hub>, path: &Path, logging: &Logging) -> Result<Vec<&'static str>> {
    let path = path.to_owned();
    // A slow disk must not stall this thread, which also watches the nodes.
    let loading = tokio::task::spawn_blocking(move || -> Result<_> {
        let mut config = Config::load(&path)?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let kept = keep_fixed(&mut config, &hub.settings().config);
        check_exposure(&config)?;
        let level = config.log.level;
        hub.reconfigure(config)?;
        Ok((kept, level))
    });
    let (kept, level) = loading.await??;
    logging.set_level(level)?;
    Ok(kept)
}

/// Gives `new` the running value of each setting that is read only at the start.
fn keep_fixed(new: &mut Config, running: &Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(name: &'static str, new: &mut T, running: &T) -> Option<&'static str> {
        (std::mem::replace(new, running.clone()) != *running).then_some(name)
    }
    let kept = [
        keep("listen", &mut new.listen, &running.listen),
        keep("workers", &mut new.workers, &running.workers),
        keep("[log] format", &mut new.log.format, &running.log.format),
        keep("[admin] listen", &mut new.admin.listen, &running.admin.listen),
        keep("[admin] announce", &mut new.admin.announce, &running.admin.announce),
        keep("[state]", &mut new.state, &running.state),
    ];
    kept.into_iter().flatten().collect()
}

/// The file was checked with its own addresses, which need not be the ones that stay open.
fn check_exposure(config: &Config) -> Result<()> {
    let admin = config.admin.listen;
    ensure!(
        is_loopback(admin) || config.admin.token.is_some(),
        "the admin API listens on {admin} until a restart, and needs its `token` until then"
    );
    for listen in &config.listen {
        ensure!(
            !matches!(listen, Listen::Tcp(address) if !is_loopback(*address))
                || config.clients.may_be_exposed(),
            "clients connect to {listen} until a restart, and need a `password` until then"
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(settings: &str) -> Config {
        let text = format!("{settings}\n[[shard]]\nname = 'a'\nmaster = '127.0.0.1:7000'");
        Config::parse(&text, Path::new("proxy.toml")).unwrap()
    }

    #[test]
    fn a_port_that_stays_open_to_other_hosts_keeps_its_secret() {
        for (address, secret) in [
            ("listen = '0.0.0.0:6380'", "clients.password = 'x'"),
            ("admin.listen = '0.0.0.0:9380'", "admin.token = 'x'"),
        ] {
            let running = config(&format!("{address}\n{secret}"));
            for (settings, is_accepted) in [("", false), (secret, true)] {
                let mut on_loopback = config(settings);
                assert_eq!(keep_fixed(&mut on_loopback, &running).len(), 1);
                assert_eq!(check_exposure(&on_loopback).is_ok(), is_accepted, "{address} {settings}");
            }
        }
    }
}
