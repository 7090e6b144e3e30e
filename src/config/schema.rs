//! Every key that the file may hold, and the advice for one that it may not.

/// The keys of each table. A key that opens another table is listed too.
pub const TABLES: &[(&str, &[&str])] = &[
    (
        "",
        &[
            "listen",
            "socket_mode",
            "announce",
            "workers",
            "drain",
            "log",
            "admin",
            "state",
            "clients",
            "backend",
            "scripts",
            "placement",
            "pin",
            "failover",
            "shard",
        ],
    ),
    ("log", &["level", "format"]),
    ("admin", &["listen", "announce", "token", "token_file", "tls"]),
    ("admin.tls", TLS_SERVER),
    ("state", &["file", "etcd", "prefix", "username", "password", "password_file", "tls"]),
    ("state.tls", TLS_CLIENT),
    (
        "clients",
        &[
            "password",
            "password_file",
            "allow_anonymous",
            "deny",
            "allow_config_set",
            "split_transactions",
            "max_clients",
            "max_tracked_keys",
            "idle_timeout",
            "max_request",
            "max_copy",
            "max_output",
            "max_memory",
            "login_timeout",
            "on_outage",
            "slower_than",
            "user",
            "tls",
        ],
    ),
    (
        "clients.user",
        &[
            "name",
            "password",
            "password_file",
            "read_only",
            "keys",
            "channels",
            "deny",
            "max_requests_per_second",
            "max_clients",
        ],
    ),
    ("clients.tls", TLS_SERVER),
    ("backend", &["username", "password", "password_file", "db", "timeout", "read_from", "tls"]),
    ("backend.tls", TLS_CLIENT),
    ("scripts", &["time_limit", "run_in_keyway"]),
    ("placement", &["algorithm", "hash", "hash_tag", "cross_shard"]),
    ("pin", &["name", "db", "keys", "except"]),
    (
        "failover",
        &[
            "enabled",
            "sentinels",
            "sentinel_username",
            "sentinel_password",
            "sentinel_password_file",
            "down_after",
            "hold",
            "durability",
            "min_replicas",
            "require_full_coverage",
            "rewrite_config",
        ],
    ),
    ("shard", &["name", "master", "replicas", "weight", "ring_name", "slots"]),
];

const TLS_SERVER: &[&str] = &["cert", "key", "client_ca"];
const TLS_CLIENT: &[&str] = &["ca", "cert", "key", "server_name"];

pub fn keys_of(table: &str) -> &'static [&'static str] {
    TABLES.iter().find(|(name, _)| *name == table).map_or(&[], |(_, keys)| keys)
}

pub fn is_key(word: &str) -> bool {
    TABLES.iter().any(|(_, keys)| keys.contains(&word))
}

/// How a table is opened in the file.
pub fn header(table: &str) -> String {
    match table {
        "shard" | "pin" | "clients.user" => format!("[[{table}]]"),
        _ => format!("[{table}]"),
    }
}

/// What to do about `key`, which `table` doesn't have.
pub fn advice(table: &str, key: &str) -> String {
    let place = |table: &str| match table {
        "" => "above the first table".to_owned(),
        _ => format!("under {}", header(table)),
    };
    let homes: Vec<_> =
        TABLES.iter().filter(|(_, keys)| keys.contains(&key)).map(|(table, _)| place(table)).collect();
    let homes = homes.join(" or ");
    match (nearest(key, keys_of(table).iter().copied()), homes.is_empty()) {
        (Some(near), true) => format!("did you mean `{near}`?"),
        (Some(near), false) => format!("did you mean `{near}`? `{key}` belongs {homes}"),
        (None, false) => format!("it belongs {homes}"),
        (None, true) => format!("the keys {} are {}", place(table), keys_of(table).join(", ")),
    }
}

/// The candidate that `word` is most likely a typo of, if it resembles any.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let likeness = |candidate: &str| {
        let edits = strsim::normalized_damerau_levenshtein(&word, candidate);
        let shared_start = strsim::jaro_winkler(&word, candidate);
        (edits >= 0.5 || shared_start >= 0.8).then_some(edits + shared_start)
    };
    let scored = candidates.into_iter().filter_map(|candidate| Some((likeness(candidate)?, candidate)));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}
