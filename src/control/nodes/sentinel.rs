//! Asks one Sentinel who a shard's master is.

use super::dial::NODE_TIMEOUT;
use crate::hub::Settings;
use crate::net::{self, Connection, NodeError};
use crate::resp::Value;
use crate::topology::Address;

/// The master that the Sentinels name.
#[derive(Clone, Debug, PartialEq)]
pub struct Named {
    pub epoch: u64,
    pub master: Address,
}

pub async fn connect(settings: &Settings, sentinel: &Address) -> Result<Connection, NodeError> {
    let sockets = tokio::time::timeout(NODE_TIMEOUT, net::resolve(sentinel)).await;
    let sockets = sockets.map_err(|_| NodeError::Timeout)??;
    let mut link = Connection::connect(&settings.dialer, &sentinel.host, &sockets, NODE_TIMEOUT).await?;
    if let Some(login) = &settings.config.failover.sentinel_credentials {
        let auth = ["AUTH"].into_iter().chain(login.username.as_deref()).chain([login.password.expose()]);
        link.call(&auth.collect::<Vec<_>>()).await?;
    }
    Ok(link)
}

/// `None` if the Sentinel knows no such master.
pub async fn ask(link: &mut Connection, name: &str) -> Result<Option<Named>, NodeError> {
    // The first changes its address only when the whole failover is over; the second, at the promotion.
    // In this order, the address is never older than the epoch.
    link.queue(&["SENTINEL", "MASTER", name]);
    link.queue(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", name]);
    link.flush().await?;
    let (state, address) = (link.reply().await?, link.reply().await?);
    if let Value::Error(error) = &address {
        return Err(NodeError::refused(error));
    }
    Ok(named(&state, &address))
}

pub fn named(state: &Value, address: &Value) -> Option<Named> {
    let [host, port] = address.items() else { return None };
    let (host, port) = (host.as_str()?, port.as_str()?);
    let text = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    let epoch = state.field("config-epoch")?.as_integer()?.try_into().ok()?;
    Some(Named { epoch, master: text.parse().ok()? })
}
