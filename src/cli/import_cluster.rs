//! `keyway import-cluster`: reads a running Redis Cluster, and writes the `proxy.toml` that serves its masters.

use std::io::ErrorKind;
use std::path::{Path, PathBuf, absolute};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::future::join_all;

use super::output;
use crate::config::{self, Config, quote};
use crate::hash::Slot;
use crate::net::{Connection, Credentials, Dialer, Mode, NodeError, Secret, TlsClient};
use crate::node::{ClusterNode, cluster_shard_name};
use crate::resp::Protocol;
use crate::topology::{Address, SlotSet};

const TIMEOUT: Duration = Duration::from_secs(5);

const HEAD: &str = "\
# Imported from a Redis Cluster, which goes on managing its nodes. keyway follows it.
#
# While any client still talks to the cluster directly, add and remove no shard and move no slot: that
# client would not find the keys. docs/from-cluster.md has the steps.

listen = \"127.0.0.1:6380\"";

const PLACEMENT: &str = "\
[placement]
# A cluster's master serves one slot a request. Once the last is removed:
#   keyway placement --cross-shard atomic
cross_shard = \"refuse\"";

/// The options are named as `redis-cli`'s.
#[derive(Args)]
pub struct ImportCluster {
    /// Any node of the cluster: HOST:PORT, or a redis:// or rediss:// URL with its login
    #[arg(value_name = "HOST:PORT")]
    node: String,
    /// The user to log in as [default: the default user]
    #[arg(long, alias = "username")]
    user: Option<String>,
    /// Its password; prefer the variable, which `ps` does not show
    #[arg(long, short = 'a', alias = "pass", env = "REDISCLI_AUTH", hide_env_values = true)]
    password: Option<String>,
    /// A file with the password. The config then names the file, and holds no secret
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Connect over TLS, as each of the next four options implies
    #[arg(long)]
    tls: bool,
    /// The authority to trust [default: the system's]
    #[arg(long = "cacert", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// The certificate to show
    #[arg(long = "cert", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key [default: in the certificate's file]
    #[arg(long = "key", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The name to expect in every node's certificate [default: the node's host]
    #[arg(long, value_name = "NAME")]
    sni: Option<String>,
}

struct Master {
    address: Address,
    replicas: Vec<Address>,
    slots: SlotSet,
}

impl ImportCluster {
    pub async fn run(self) -> Result<()> {
        let (first, login, is_rediss) = config::node_url(&self.node).map_err(|problem| anyhow!(problem))?;
        let (credentials, tls) = (self.credentials(login)?, self.tls(is_rediss)?);
        let connector = tls.as_ref().map(TlsClient::load).transpose()?;
        let dialer = Dialer { proxy_id: "import".to_owned(), credentials, tls: connector };
        let masters = read_masters(&dialer, first).await?;

        let mut blocks = vec![HEAD.to_owned()];
        blocks.extend(dialer.credentials.as_ref().map(|login| self.render_login(login)).transpose()?);
        blocks.extend(tls.as_ref().map(render_tls));
        blocks.push(PLACEMENT.to_owned());
        blocks.extend((1..).zip(&masters).map(render_shard));
        let toml = blocks.join("\n\n") + "\n";
        Config::parse(&toml, Path::new("proxy.toml"))
            .context("keyway could not run this cluster's equivalent")?;
        output::print(toml)
    }

    fn credentials(&self, in_url: Option<Credentials>) -> Result<Option<Credentials>> {
        let (url_user, url_password) =
            in_url.map_or((None, None), |login| (login.username, Some(login.password)));
        let username = self.user.clone().or(url_user).filter(|name| name != "default");
        let password = match &self.password_file {
            Some(file) => Some(Secret::new(config::read_text(file)?.trim_end_matches(['\r', '\n']))),
            None => url_password.or(self.password.clone().filter(|text| !text.is_empty()).map(Secret::new)),
        };
        ensure!(password.is_some() || username.is_none(), "--user needs a password too");
        Ok(password.map(|password| Credentials { username, password }))
    }

    /// With absolute paths, since the config may be saved anywhere.
    fn tls(&self, is_rediss: bool) -> Result<Option<TlsClient>> {
        let full = |path: &Option<PathBuf>| path.as_ref().map(absolute).transpose();
        let (ca, cert, key) = (full(&self.tls_ca)?, full(&self.tls_cert)?, full(&self.tls_key)?);
        let identity = cert.map(|cert| (cert.clone(), key.unwrap_or(cert)));
        let tls = TlsClient { ca, identity, server_name: self.sni.clone() };
        Ok((self.tls || is_rediss || tls != TlsClient::default()).then_some(tls))
    }

    fn render_login(&self, Credentials { username, password }: &Credentials) -> Result<String> {
        let password = match &self.password_file {
            Some(file) => path_line("password_file", &absolute(file)?),
            None => format!("password = {}", quote(password.expose())),
        };
        let (clients, backend) = match username.as_deref().map(quote) {
            Some(name) => {
                (format!("[[clients.user]]\nname = {name}"), format!("[backend]\nusername = {name}"))
            }
            None => ("[clients]".to_owned(), "[backend]".to_owned()),
        };
        Ok(format!(
            "# Clients log in as they do to the cluster.\n{clients}\n{password}\n\n{backend}\n{password}"
        ))
    }
}

/// The masters that have slots, in the order of those. Each must answer, as it will have to for keyway.
async fn read_masters(dialer: &Dialer, first: Address) -> Result<Vec<Master>> {
    let seen = ask(dialer, &first).await?;
    // A node that has never met another does not know its own address.
    let address = |node: &ClusterNode| {
        node.addresses.first().cloned().or_else(|| node.is_myself.then(|| first.clone()))
    };
    let owning = seen.iter().filter(|node| node.slots().next().is_some());
    let addresses: Vec<_> = owning.filter_map(address).collect();
    let mut answers = Vec::new();
    for (address, answer) in addresses.iter().zip(join_all(addresses.iter().map(|at| ask(dialer, at))).await)
    {
        answers.push((
            address.clone(),
            answer.with_context(|| format!("{first} names a master that cannot be used"))?,
        ));
    }
    let (mut masters, mut covered) = (Vec::new(), SlotSet::default());
    for (address, nodes) in &answers {
        let Some(myself) = nodes.iter().find(|node| node.is_myself) else { continue };
        if let Some(slot) = myself.moving.first() {
            bail!(
                "{address} is moving slot {slot}; wait for the reshard to end, or run `redis-cli --cluster fix`"
            );
        }
        let follows = |node: &&ClusterNode| node.master.as_ref() == Some(&myself.id) && !node.has_failed;
        let mut replicas: Vec<_> =
            nodes.iter().filter(follows).filter_map(|it| it.addresses.first().cloned()).collect();
        replicas.sort();
        let slots: SlotSet = myself.slots().collect();
        if let Some(slot) = slots.intersection(&covered).iter().next() {
            bail!("two masters claim slot {slot}; try again when the cluster has settled");
        }
        covered.insert_all(&slots);
        masters.extend((!slots.is_empty()).then(|| Master { address: address.clone(), replicas, slots }));
    }
    if let Some(slot) = Slot::all().find(|&slot| !covered.contains(slot)) {
        bail!("no master of the cluster has slot {slot}; `redis-cli --cluster fix` gives every slot one");
    }
    masters.sort_by_key(|master| master.slots.iter().next());
    Ok(masters)
}

async fn ask(dialer: &Dialer, node: &Address) -> Result<Vec<ClusterNode>> {
    let failed = |error: NodeError| {
        let hint = match &error {
            NodeError::Refused(reply) if reply.starts_with("NOAUTH") => {
                "; give its login with --password and --user"
            }
            NodeError::Io(error) if error.kind() != ErrorKind::ConnectionReset => "",
            NodeError::Io(_) | NodeError::Closed | NodeError::Protocol(_) if dialer.tls.is_none() => {
                "; if it speaks TLS, add --tls"
            }
            _ => "",
        };
        anyhow!("cannot read the cluster from {node}: {error}{hint}")
    };
    let (mut link, handshake) =
        Connection::open(dialer, node, "check", Protocol::Resp2, TIMEOUT).await.map_err(failed)?;
    ensure!(
        handshake.mode() == Mode::Cluster,
        "{node} is not in cluster mode; a plain Redis needs no import, only a [[shard]] with it as the master"
    );
    ClusterNode::ask(&mut link).await.map_err(failed)
}

fn path_line(key: &str, path: &Path) -> String {
    format!("{key} = {}", quote(&path.to_string_lossy()))
}

fn render_tls(TlsClient { ca, identity, server_name }: &TlsClient) -> String {
    let mut lines = vec!["[backend.tls]".to_owned()];
    lines.extend(ca.as_ref().map(|ca| path_line("ca", ca)));
    lines.extend(identity.iter().flat_map(|(cert, key)| [path_line("cert", cert), path_line("key", key)]));
    lines.extend(server_name.as_ref().map(|name| format!("server_name = {}", quote(name))));
    lines.join("\n")
}

fn render_shard((number, Master { address, replicas, slots }): (usize, &Master)) -> String {
    let (name, replicas) =
        (cluster_shard_name(number), Vec::from_iter(replicas.iter().map(Address::to_string)));
    format!(
        "[[shard]]\nname = \"{name}\"\nmaster = \"{address}\"\nreplicas = {replicas:?}\nslots = \"{slots}\""
    )
}
