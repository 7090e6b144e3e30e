//! The one handshake for every kind of link, without its I/O.
//!
//! The link is named before the fence is read. A leader raises the fence before it kills links by
//! name, so a stale proxy's link is either refused here or killed there.

use super::{Connector, Credentials, Mode, NodeError, is_forbidden};
use crate::resp::{Info, Protocol, Value, write};
use crate::topology::Epoch;

/// What it takes to open a link to a node.
#[derive(Clone, Debug, Default)]
pub struct Dialer {
    /// This proxy process, in the names of its links.
    pub proxy_id: String,
    pub credentials: Option<Credentials>,
    pub tls: Option<Connector>,
}

/// What a node said of itself when a link opened.
#[derive(Clone, Debug)]
pub struct Handshake {
    /// The link's `CLIENT ID`, unless the node withholds it.
    pub client_id: Option<i64>,
    /// The node's default `INFO`; empty if it withholds that.
    pub info: Info,
    /// `None` where the node forbids `ACL USERS`.
    pub fences: Option<Vec<Fence>>,
}

/// A mark on a node: the deployment `topology_id` has reached `epoch`.
///
/// It is a disabled ACL user, which needs no key and survives a flush.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fence {
    pub topology_id: String,
    pub epoch: Epoch,
}

impl Fence {
    pub const PREFIX: &str = "keyway-fence-";

    pub fn user(&self) -> String {
        format!("{}{}-{}", Self::PREFIX, self.topology_id, self.epoch.0)
    }

    /// The fences in a reply to `ACL USERS`.
    pub fn among(users: &Value) -> Vec<Fence> {
        let parse = |user: &Value| {
            let (id, epoch) = user.as_str()?.strip_prefix(Self::PREFIX)?.rsplit_once('-')?;
            Some(Fence { topology_id: id.to_owned(), epoch: Epoch(epoch.parse().ok()?) })
        };
        users.items().iter().filter_map(parse).collect()
    }
}

impl Dialer {
    /// How the name of each link of the proxy `proxy_id` starts.
    pub fn name_prefix(proxy_id: &str) -> String {
        format!("keyway:{proxy_id}:")
    }

    /// The ACL user that links log in as.
    pub fn user(&self) -> &str {
        self.credentials.as_ref().and_then(|login| login.username.as_deref()).unwrap_or("default")
    }

    /// Appends the opening requests and returns how many they are.
    pub fn open(&self, out: &mut Vec<u8>, purpose: &str, protocol: Protocol, db: u32) -> usize {
        let name = Self::name_prefix(&self.proxy_id) + purpose;
        let db_text = db.to_string();
        let mut requests: Vec<Vec<&str>> = Vec::new();
        if let Some(Credentials { username, password }) = &self.credentials {
            requests
                .push(["AUTH"].into_iter().chain(username.as_deref()).chain([password.expose()]).collect());
        }
        if protocol == Protocol::Resp3 {
            requests.push(vec!["HELLO", "3"]);
        }
        if db != 0 {
            requests.push(vec!["SELECT", &db_text]);
        }
        requests.push(vec!["CLIENT", "SETNAME", &name]);
        requests.extend([vec!["CLIENT", "ID"], vec!["INFO"], vec!["ACL", "USERS"]]);
        requests.iter().for_each(|request| write::command(out, request));
        requests.len()
    }
}

impl Handshake {
    /// Reads the replies to [`Dialer::open`].
    pub fn read(replies: &[Value]) -> Result<Handshake, NodeError> {
        let [required @ .., name, id, info, users] = replies else {
            return Err(NodeError::Closed);
        };
        // Hosted nodes often withhold the last four; any other error means "not now".
        for (index, reply) in required.iter().chain([name, id, info, users]).enumerate() {
            if let Value::Error(error) = reply
                && (index < required.len() || !is_forbidden(error))
            {
                return Err(NodeError::refused(error));
            }
        }
        Ok(Handshake {
            client_id: id.as_integer(),
            info: Info::parse(info),
            fences: matches!(users, Value::Array(_)).then(|| Fence::among(users)),
        })
    }

    pub fn mode(&self) -> Mode {
        Mode::read(&self.info)
    }

    pub fn is_replica(&self) -> bool {
        self.info.get("role") == Some("slave")
    }

    pub fn run_id(&self) -> Option<&str> {
        self.info.get("run_id")
    }

    /// Fails unless the node is the process `run_id`. `None` accepts any.
    pub fn expect_process(&self, run_id: Option<&str>) -> Result<(), NodeError> {
        match run_id {
            Some(expected) if self.run_id() != Some(expected) => {
                Err(NodeError::refused("as another process"))
            }
            _ => Ok(()),
        }
    }

    /// The highest epoch of `topology_id` that is marked on the node.
    pub fn fence(&self, topology_id: &str) -> Option<Epoch> {
        self.fences.iter().flatten().filter(|fence| fence.topology_id == topology_id).map(|f| f.epoch).max()
    }
}
