//! `CLIENT`, for the proxy's own connections. Each worker answers for those that it has.

use std::sync::Arc;

use super::context::{Call, Context};
use super::fanout;
use super::parts::{Fanout, Merging};
use crate::proxy::client::Session;
use crate::proxy::rules::{Attempt, ClientFacts, ClientQuery, Dispatch, Reply, merge, reply};
use crate::proxy::shared::Message;
use crate::resp::{Args, bulk};

/// The subcommands that concern the client itself.
pub(super) fn answer(cx: &mut Context, args: Args) -> Result<Reply, Reply> {
    let protocol = cx.protocol();
    match &args.get(1).to_ascii_lowercase()[..] {
        b"id" => return Ok(reply::integer(cx.client_id())),
        b"info" => {
            let facts = ClientFacts { command: "client|info", ..cx.facts() };
            return Ok(reply::text(protocol, &facts.to_string()));
        }
        b"getname" if cx.session().name.is_empty() => return Ok(reply::null(protocol)),
        b"getname" => return Ok(reply::bulk(&*cx.session().name)),
        b"setname" => cx.session_mut().name = Session::parse_name("Client names", args.get(2))?,
        _ if args.is(2, "lib-name") => {
            cx.session_mut().library = Session::parse_name("lib-name", args.get(3))?
        }
        _ if args.is(2, "lib-ver") => {
            cx.session_mut().library_version = Session::parse_name("lib-ver", args.get(3))?
        }
        _ => {
            return Err(reply::error(
                [b"ERR Unrecognized option '", reply::quote(args.get(2), 128), b"'"].concat(),
            ));
        }
    }
    Ok(reply::OK)
}

/// `CLIENT LIST`, `KILL` and `UNBLOCK`
pub(super) fn ask_workers(cx: &mut Context, call: Call) -> Attempt {
    cx.run_alone()?;
    let query = Arc::new(ClientQuery::parse(call.args, cx.client_id())?);
    // Redis always has a user of that name.
    if let Some(name) = query.users().find(|&name| name != b"default" && cx.accounts().named(name).is_none())
    {
        return Err(reply::error([b"ERR No such user '", reply::quote(name, 128), b"'"].concat()).into());
    }
    fanout::with(cx, |cx, fanout| {
        fanout.start(Merging::Clients, 0);
        for worker in 0..cx.shared.workers() {
            let query = query.clone();
            cx.send_to_worker(worker, fanout.new_part(), |ticket, from| Message::Query {
                query,
                from,
                ticket,
            });
        }
        Ok(Dispatch::Sent)
    })
}

pub(super) fn merge(cx: &Context, args: Args, fanout: &Fanout) -> Reply {
    match merge::sum(fanout.replies()) {
        _ if args.is(1, "list") => {
            let lines = fanout.replies().filter_map(bulk).collect::<Vec<_>>().concat();
            reply::text(cx.protocol(), &String::from_utf8_lossy(&lines))
        }
        0 if ClientQuery::is_old_kill(args) => reply::error("ERR No such client"),
        _ if ClientQuery::is_old_kill(args) => reply::OK,
        count => reply::integer(count),
    }
}
