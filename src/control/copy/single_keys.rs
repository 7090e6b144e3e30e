//! Copies single keys for requests that cross shards. Their locks keep the keys from changing meanwhile.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::unfold;

use super::copier::Copier;
use super::fault::Fault;
use super::masters::Masters;
use crate::control::bulk;
use crate::control::nodes::NodeDialer;
use crate::hub::{CopyFailure, CopyOrder, Hub};

/// Each copy has two links and a piece in memory.
const AT_ONCE: usize = 16;

pub async fn serve(hub: Arc<Hub>, dialer: NodeDialer) {
    let orders = unfold((), async |()| Some((hub.copies.next().await?, ())));
    let (hub, dialer) = (&hub, &dialer);
    let served = orders.for_each_concurrent(AT_ONCE, async |(order, mut done)| {
        let Some(view) = hub.view() else { return };
        let masters = Masters::new(hub, dialer, (*view.topology).clone());
        tokio::select! {
            () = done.closed() => {}
            copied = bulk::run(copy(masters, order)) => {
                let failure = |fault: Fault| CopyFailure { is_final: matches!(fault, Fault::Fatal(_)), reason: fault.to_string() };
                let _ = done.send(copied.map_err(failure));
            }
        }
    });
    served.await;
}

async fn copy(masters: Masters, CopyOrder { from, to, db, key, prefix }: CopyOrder) -> Result<(), Fault> {
    let mut copier = Copier::open(&masters.writing().staging(prefix), from).await?;
    copier.copy_large(to, db, &key).await.map(drop)
}
