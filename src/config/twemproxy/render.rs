//! Writes a pool as `proxy.toml`, with the comments that an operator needs for the changeover.

use super::pool::{Dropped, Listen, Pool};
use crate::config::access::is_loopback;
use crate::config::seed::{KETAMA_CRC32_WARNING, check_shard_name};
use crate::config::values::{self, quote};

const CHANGEOVER: &str = "\
# While twemproxy still serves these nodes, move no data: add or remove no shard, rebalance nothing,
# change no placement and leave failover off. twemproxy would not follow. Until then it remains your
# way back; converting to slots ends that. docs/twemproxy.md has the steps.";

const CROSS_SHARD: &str = "\
# twemproxy ignores keyway's locks, and scripts may have left keys beside their declared one. Once the
# last twemproxy has stopped, run `keyway placement --cross-shard atomic` and remove this line.
cross_shard = \"refuse\"";

pub fn render(pool: &Pool) -> String {
    let (listen, is_exposed) = listen(&pool.listen);
    let mut blocks = vec![
        format!("# Imported from the twemproxy pool {:?} (redis: true).\n#\n{CHANGEOVER}", pool.name),
        dropped(&pool.dropped),
        listen,
        clients(pool, is_exposed),
        backend(pool),
        placement(pool),
        "[failover]\n# Add replicas and turn this on once the last twemproxy has stopped.\nenabled = false"
            .to_owned(),
    ];
    blocks.extend(shards(pool));
    blocks.retain(|block| !block.is_empty());
    blocks.join("\n\n") + "\n"
}

fn dropped(settings: &[Dropped]) -> String {
    if settings.is_empty() {
        return String::new();
    }
    let line = |Dropped { setting, value, reason }: &Dropped| {
        format!("\n#   {setting}: {} ({reason})", value.escape_debug())
    };
    "# Not carried over:".to_owned() + &settings.iter().map(line).collect::<String>()
}

/// The lines, and whether other hosts can connect.
fn listen(listen: &Listen) -> (String, bool) {
    const NOTE: &str = "# twemproxy's own address. Choose another while both run on one host.";
    match listen {
        Listen::Unix { path, mode } => {
            let mode = mode.map(|mode| format!("\nsocket_mode = \"{mode:04o}\"")).unwrap_or_default();
            (format!("{NOTE}\nlisten = {}{mode}", quote(&format!("unix:{path}"))), false)
        }
        Listen::Tcp(address) => match values::socket_address(&address.to_string()) {
            Ok(socket) => (format!("{NOTE}\nlisten = \"{socket}\""), !is_loopback(socket)),
            Err(_) => {
                let warning =
                    format!("keyway listens on IP addresses only; put that of {} here", address.host);
                (format!("# Warning: {warning}\nlisten = \"127.0.0.1:{}\"", address.port), false)
            }
        },
    }
}

fn clients(pool: &Pool, is_exposed: bool) -> String {
    match &pool.password {
        Some(password) => {
            format!(
                "[clients]\n# redis_auth, which twemproxy asks of clients too.\npassword = {}",
                quote(password)
            )
        }
        None if is_exposed => "[clients]\n\
            # As under twemproxy, whoever reaches the port may use it. Consider a `password`.\n\
            allow_anonymous = true"
            .to_owned(),
        None => String::new(),
    }
}

fn backend(pool: &Pool) -> String {
    let mut lines = vec!["[backend]".to_owned()];
    lines.extend(pool.password.iter().map(|password| format!("password = {} # redis_auth", quote(password))));
    lines.extend(pool.db.map(|db| database(db, pool.password.is_some())));
    lines.push(match pool.timeout_ms {
        Some(milliseconds) => format!("timeout = \"{milliseconds}ms\""),
        None => "# With no timeout, twemproxy waits for ever; keyway waits this long.\ntimeout = \"10s\""
            .to_owned(),
    });
    lines.join("\n")
}

/// twemproxy sends `SELECT` before `AUTH`, and carries on when the node refuses it.
fn database(db: u32, has_password: bool) -> String {
    if db == 0 || !has_password {
        return format!("db = {db} # redis_db");
    }
    format!(
        "# Warning: with redis_auth, twemproxy fails to select redis_db {db} and keeps its keys in database 0\n\
         # Set {db} here only if INFO keyspace shows them there, as it does on nodes that need no password.\n\
         db = 0"
    )
}

fn placement(pool: &Pool) -> String {
    let Pool { algorithm, hash, .. } = pool;
    let warning =
        (*algorithm == "ketama" && *hash == "crc32").then(|| format!("# Warning: {KETAMA_CRC32_WARNING}\n"));
    format!(
        "[placement]\nalgorithm = \"{algorithm}\" # distribution\n{}hash = \"{hash}\"\nhash_tag = {}\n{CROSS_SHARD}",
        warning.unwrap_or_default(),
        quote(&String::from(pool.hash_tag))
    )
}

fn shards(pool: &Pool) -> Vec<String> {
    // An address would make a poor name: it is wrong after the first failover.
    let is_free = |name: &String| pool.servers.iter().all(|server| server.ring_name != *name);
    let mut spare_names = (1..).map(|number| format!("shard-{number}")).filter(is_free);
    let mut blocks = Vec::new();
    for server in &pool.servers {
        let (name, ring_name) = if server.is_named && check_shard_name(&server.ring_name).is_ok() {
            (server.ring_name.clone(), String::new())
        } else {
            (spare_names.next().unwrap_or_default(), format!("\nring_name = {}", quote(&server.ring_name)))
        };
        blocks.push(format!(
            "[[shard]]\nname = \"{name}\"\nmaster = \"{}\"\nweight = {}{ring_name}",
            server.address, server.weight
        ));
    }
    if let Some(first) = blocks.first_mut() {
        first.insert_str(
            0,
            "# servers. Each one's weight and its `ring_name`, or else its `name`, decide where keys are.\n",
        );
    }
    blocks
}
