//! `CONFIG SET`: which settings a client may change, and passing them on to nodes that join later.

use super::context::{Call, Context};
use crate::hub::{View, is_depended_on};
use crate::proxy::rules::{Reply, reply};
use crate::resp::Args;

/// More than the name of any setting.
const NAME_BYTES: usize = 128;

pub(super) fn permit(cx: &mut Context, Call { command, args }: Call) -> Result<(), Reply> {
    // Redis 6.2 reads a name only up to a NUL.
    let mut names = args.from(2).step_by(2).map(|name| reply::quote(name, NAME_BYTES));
    let reason = if !cx.config().clients.allow_config_set {
        "it is off; see allow_config_set under [clients]".to_owned()
    } else if let Some(name) = names.find(|name| is_depended_on(name)) {
        format!(
            "keyway depends on '{}' to reach the nodes or to fail over. Nothing was set; change it on each node, \
             and keyway's config with it",
            name.escape_ascii()
        )
    } else {
        return Ok(());
    };
    Err(cx.routing.refusal(reply::not_served(command, &reason)))
}

/// After every node has taken a request that began under `view`.
pub(super) fn remember(cx: &Context, args: Args, view: &View) {
    let pairs = args.from(2).step_by(2).zip(args.from(3).step_by(2));
    pairs.clone().for_each(|(name, value)| cx.shared.tracking_limit.note(name, value));
    if view.shards == cx.view().shards {
        cx.hub.node_settings.note(view, pairs);
    } else {
        // A part that was sent again may have reached another node, so none counts as having the values.
        cx.hub.node_settings.note(&View { shards: Vec::new(), ..view.clone() }, pairs);
    }
}
