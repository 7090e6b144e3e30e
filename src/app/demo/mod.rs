//! `keyway demo`: real nodes in a temporary folder, with keyway in front of them.

mod nodes;

use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};

use super::service::{Options, Service};
use super::signals::{Signal, Signals};
use nodes::{Node, Nodes, free_address};

const SHARDS: [&str; 3] = ["a", "b", "c"];
const CLIENT_PORT: u16 = 6380;
const ADMIN_PORT: u16 = 9380;

/// The ports that the user chose.
pub struct Ports {
    pub client: Option<u16>,
    pub admin: Option<u16>,
    /// The first of eight in a row.
    pub first_node: Option<u16>,
}

#[derive(Clone, Copy)]
struct Pair {
    master: Node,
    replica: Node,
}

pub async fn demo(ports: Ports) -> Result<()> {
    let mut signals = Signals::catch()?;
    let folder = tempfile::Builder::new().prefix("keyway-demo-").tempdir();
    let folder = folder.context("cannot make a temporary folder for the demo")?;
    let mut nodes = Nodes::new(folder.path(), ports.first_node)?;
    let outcome = match signals.unless_stopped(start(&mut nodes, folder.path(), &ports)).await {
        Some(Ok(service)) => {
            // A hang-up means that the terminal is gone, and no process could take over these nodes.
            while signals.next().await == Signal::Restart {}
            service.stop(&mut signals).await;
            Ok(())
        }
        Some(Err(error)) => Err(error),
        None => Ok(()),
    };
    nodes.stop().await;
    outcome
}

async fn start(nodes: &mut Nodes, folder: &Path, ports: &Ports) -> Result<Service> {
    let mut shards = Vec::new();
    for _ in SHARDS {
        shards.push(start_pair(nodes).await?);
    }
    let spare = start_pair(nodes).await?;
    for pair in shards.iter().chain([&spare]) {
        pair.replica.synced().await?;
    }

    let config = folder.join("proxy.toml");
    std::fs::write(&config, config_text(ports, &shards)?)?;
    let options = Options { config, ..Options::default() };
    let service = Service::start(options).await?.without_takeover();
    let text =
        welcome(service.client_port().unwrap_or_default(), service.admin_address(), &shards, spare, folder)?;
    // A closed stdout must not end the demo.
    let _ = io::stdout().write_all(text.as_bytes());
    Ok(service)
}

async fn start_pair(nodes: &mut Nodes) -> Result<Pair> {
    let master = nodes.start(None).await?;
    Ok(Pair { master, replica: nodes.start(Some(master)).await? })
}

fn config_text(ports: &Ports, shards: &[Pair]) -> Result<String> {
    let usual_or_any = |port| free_address(port).map_or(0, |address| address.port());
    let client = ports.client.unwrap_or_else(|| usual_or_any(CLIENT_PORT));
    let admin = ports.admin.unwrap_or_else(|| usual_or_any(ADMIN_PORT));
    let mut text = format!(
        r#"listen = "127.0.0.1:{client}"
drain = "2s"
admin.listen = "127.0.0.1:{admin}"
clients.max_clients = 1000
"#
    );
    for (name, Pair { master, replica }) in SHARDS.iter().zip(shards) {
        writeln!(text, "\n[[shard]]\nname = \"{name}\"")?;
        writeln!(text, "master = \"{}\"\nreplicas = [\"{}\"]", master.address, replica.address)?;
    }
    Ok(text)
}

fn welcome(port: u16, admin: SocketAddr, shards: &[Pair], spare: Pair, folder: &Path) -> Result<String> {
    let mut text = format!(
        "\nkeyway is serving.\n\n  clients    127.0.0.1:{port}\n  dashboard  http://{admin}/\n  files      {}\n\n",
        folder.display()
    );
    let names = SHARDS.map(|name| format!("shard {name}"));
    for (name, Pair { master, replica }) in
        names.iter().map(String::as_str).zip(shards).chain([("spare", &spare)])
    {
        let describe = |node: &Node| format!("{} (pid {})", node.address, node.pid);
        writeln!(text, "  {name:<9}  master {}, replica {}", describe(master), describe(replica))?;
    }

    text.push_str("\nTry, in another terminal:\n\n");
    if admin.port() != ADMIN_PORT {
        writeln!(text, "  export KEYWAY_ADMIN=http://{admin}")?;
    }
    let keyway = program_name();
    let (master, replica, victim) = (spare.master.address, spare.replica.address, shards[0].master.pid);
    writeln!(
        text,
        "  redis-cli -p {port} mset greeting hello answer 42
  {keyway} status

  # traffic, to watch on the dashboard while you try the rest
  redis-benchmark -p {port} -t set,get -r 100000 -q -l &

  # grow to four shards
  {keyway} shard add d {master} --replica {replica}

  # change a master with no error, then crash another
  {keyway} switchover b
  kill -9 {victim}; sleep 1; {keyway} events

Ctrl-C stops everything and removes the files."
    )?;
    Ok(text)
}

/// This program as another terminal can call it: after `cargo run` it is not on PATH.
fn program_name() -> String {
    let called = std::env::args_os().next().map(std::path::PathBuf::from);
    let path =
        called.filter(|called| called.components().count() > 1).and_then(|_| std::env::current_exe().ok());
    path.map_or("keyway".to_owned(), |path| {
        let path = path.display().to_string();
        let is_plain = path.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
        if is_plain { path } else { format!("'{}'", path.replace('\'', r"'\''")) }
    })
}
