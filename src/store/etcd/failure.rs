//! What a failed request to etcd means for the next step, and what the operator should do about it.
//!
//! etcd's own clients tell its errors apart by their text, which is therefore stable.

use hyper::StatusCode;
use serde_json::Value;

use crate::net::http::HttpError;
use crate::store::backend::StoreError;

/// How much is quoted of an answer that is not JSON.
const QUOTED_CHARS: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The request had no effect, and another member may take it.
    NotTaken,
    /// It may have had its effect.
    Unknown,
    /// The token is missing or has expired, or etcd has restarted and forgotten it.
    NeedsLogin,
    /// etcd has no users to log in as.
    AuthDisabled,
    /// Every member will refuse it until an operator acts.
    Refused,
}

#[derive(Debug)]
pub struct Failure {
    pub kind: Kind,
    pub reason: String,
}

const LOG_IN: &str = "set [state] username and password";

/// Words of etcd's message, their meaning, and advice.
const KNOWN: [(&str, Kind, &str); 14] = [
    ("invalid auth token", Kind::NeedsLogin, LOG_IN),
    ("user name is empty", Kind::NeedsLogin, LOG_IN),
    ("revision of auth store is old", Kind::NeedsLogin, ""),
    ("revision in header is old", Kind::NeedsLogin, ""),
    ("authentication is not enabled", Kind::AuthDisabled, ""),
    ("authentication failed", Kind::Refused, "check [state] username and password"),
    ("permission denied", Kind::Refused, "the user needs a role with readwrite on the whole prefix"),
    (
        "database space exceeded",
        Kind::Refused,
        "etcd is full, so run `etcdctl compact`, `etcdctl defrag` and `etcdctl alarm disarm`",
    ),
    ("corrupt cluster", Kind::Refused, "`etcdctl alarm list` names the member to replace"),
    ("request is too large", Kind::Refused, "raise etcd's --max-request-bytes"),
    ("no leader", Kind::NotTaken, ""),
    ("too many requests", Kind::NotTaken, ""),
    ("not supported for learner", Kind::NotTaken, "list only voting members under [state] etcd"),
    ("CommonName of client", Kind::NotTaken, "use a certificate without a Common Name, and a password"),
];

impl Failure {
    pub fn unknown(reason: impl ToString) -> Failure {
        Failure { kind: Kind::Unknown, reason: reason.to_string() }
    }

    /// From an answer other than 200.
    pub fn of_answer(status: StatusCode, body: &[u8]) -> Failure {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        // A stream's error is nested.
        let message = match json["message"].as_str().or(json["error"]["message"].as_str()) {
            Some(message) => message.to_owned(),
            None if status == StatusCode::NOT_FOUND => {
                let reason = "it has no JSON gateway (HTTP 404); start etcd with --enable-grpc-gateway=true, \
                              and check that this is its port for clients";
                return Failure { kind: Kind::NotTaken, reason: reason.to_owned() };
            }
            None => {
                let text: String = String::from_utf8_lossy(body).trim().chars().take(QUOTED_CHARS).collect();
                format!("it answered HTTP {status} {text:?}")
            }
        };
        match KNOWN.iter().find(|(words, ..)| message.contains(words)) {
            Some(&(_, kind, "")) => Failure { kind, reason: message },
            Some(&(_, kind, advice)) => Failure { kind, reason: format!("{message}; {advice}") },
            None if status == StatusCode::MISDIRECTED_REQUEST => Failure {
                kind: Kind::NotTaken,
                reason: "it refuses this host name (HTTP 421); add it to etcd's --host-whitelist".to_owned(),
            },
            None => Failure::unknown(message),
        }
    }
}

impl From<HttpError> for Failure {
    fn from(error: HttpError) -> Failure {
        let kind = match error {
            HttpError::Connect(_) => Kind::NotTaken,
            HttpError::Exchange(_) => Kind::Unknown,
        };
        Failure { kind, reason: error.to_string() }
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> StoreError {
        StoreError::Unavailable(failure.reason)
    }
}
