//! Commands that keyway answers itself, as the one Redis that its clients take it for.

use super::context::{Call, Context};
use super::{client, monitor, slowlog, tracking};
use crate::command::{Effect, Local};
use crate::hub::Sha;
use crate::net::Listen;
use crate::proxy::client::{Replies, Session};
use crate::proxy::rules::discovery::Identity;
use crate::proxy::rules::{Attempt, Dispatch, Reply, acl, reply, selected_db};
use crate::resp::{Args, Protocol, RequestScanner, integer, write};
use crate::topology::Address;

pub(super) fn serve(cx: &mut Context, call: Call, local: Local) -> Attempt {
    let args = call.args;
    match local {
        Local::Ping if is_behind_script(cx) => {
            let link = cx.master_link(0, Effect::Read)?;
            cx.send_request(link);
            return Ok(Dispatch::Sent);
        }
        Local::Ping | Local::Echo | Local::Ok | Local::Caching => {}
        Local::ClientReply => {
            let replies = match &args.get(2).to_ascii_lowercase()[..] {
                b"on" => Replies::On,
                b"skip" if cx.session().replies != Replies::Off => Replies::SkipNext,
                b"skip" | b"off" => Replies::Off,
                _ => return Err(reply::SYNTAX.into()),
            };
            cx.session_mut().replies = replies;
            cx.request_mut().silent = replies != Replies::On;
        }
        // The others change the session that earlier requests run in, or report on those requests.
        _ => cx.run_alone()?,
    }
    match local {
        Local::Quit => cx.close_after_reply(),
        Local::Tracking => tracking::await_feeds(cx, call)?,
        Local::Reset => cx.request_mut().silent = false,
        Local::Monitor => return Ok(Dispatch::Reply(monitor::start(cx))),
        Local::SlowLog => slowlog::await_entries(cx, args)?,
        _ => {}
    }
    Ok(Dispatch::Reply(answer(cx, local, args)?))
}

/// Whether a script keeps the only shard busy. Clients find that out with `PING`, so the node must answer it.
fn is_behind_script(cx: &Context) -> bool {
    matches!(&cx.view().topology.shards[..], [only] if cx.hub.script_is_running(only.id))
        && cx.routing.pass_master(0).is_ok()
        && !cx.session().subscribed
}

/// Also for a command inside a transaction.
pub(super) fn answer(cx: &mut Context, local: Local, args: Args) -> Result<Reply, Reply> {
    let session = cx.session();
    Ok(match local {
        Local::Ok | Local::Quit | Local::ClientReply => reply::OK,
        Local::Ping if args.len() > 2 => {
            return Err(reply::error("ERR wrong number of arguments for 'ping' command"));
        }
        Local::Ping if session.subscribed && session.mode.protocol == Protocol::Resp2 => {
            reply::build(|out| write::command(out, &[b"pong", args.get(1)]))
        }
        Local::Ping if args.len() == 1 => reply::PONG,
        Local::Ping | Local::Echo => reply::bulk(args.get(1)),
        Local::Time => {
            let now = (cx.shared.wall_clock)();
            reply::build(|out| {
                write::command(out, &[now.as_secs().to_string(), now.subsec_micros().to_string()])
            })
        }
        Local::Role => Reply::Borrowed(b"*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n"),
        Local::WhoAmI => reply::bulk(session.account.as_ref().map_or("", |account| &account.name)),
        Local::Auth => auth(cx, args)?,
        Local::Hello => hello(cx, args)?,
        Local::Select => {
            cx.session_mut().mode.db = selected_db(cx.view(), args)?;
            reply::OK
        }
        Local::Unwatch => {
            cx.unwatch();
            reply::OK
        }
        Local::Reset => {
            let Session { library, library_version, writes, .. } = cx.reset_session();
            let session = cx.session_mut();
            (session.library, session.library_version, session.writes) = (library, library_version, writes);
            Reply::Borrowed(b"+RESET\r\n")
        }
        Local::Client => client::answer(cx, args)?,
        Local::Caching | Local::Tracking => tracking::answer(cx, args)?,
        Local::Cluster => tracking::deny_cluster(cx, args).map(|()| identity(cx).cluster(args))?,
        Local::Sentinel => identity(cx).sentinel(args),
        Local::PubSub => cx.shared.subscribers.answer(args, session.account.as_deref()),
        Local::SlowLog => slowlog::answer(cx, args),
        Local::Monitor => return Err(reply::error("ERR MONITOR isn't allowed for DENY BLOCKING client")),
        Local::Acl if args.is(1, "dryrun") => {
            let (mut frame, mut scanner) = (Vec::new(), RequestScanner::default());
            write::command(&mut frame, &args.from(3).collect::<Vec<_>>());
            let tried = scanner.split(&frame);
            acl::dry_run(cx.accounts(), args.get(2), cx.routing.command(tried).as_deref(), tried)
        }
        Local::Acl => acl::describe(cx.accounts(), args, cx.protocol()),
    })
}

fn auth(cx: &mut Context, args: Args) -> Result<Reply, Reply> {
    let account = match args.len() {
        2 => cx.accounts().log_in(None, args.get(1))?,
        3 => cx.accounts().log_in(Some(args.get(1)), args.get(2))?,
        _ => return Err(reply::SYNTAX),
    };
    cx.session_mut().log_in(account)?;
    Ok(reply::OK)
}

fn hello(cx: &mut Context, args: Args) -> Result<Reply, Reply> {
    let protocol = match args.from(1).next().map(integer) {
        None => cx.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(reply::error("NOPROTO unsupported protocol version")),
        Some(None) => return Err(reply::error("ERR Protocol version is not an integer or out of range")),
    };
    let (mut login, mut name, mut at) = (None, None, 2);
    while at < args.len() {
        if args.is(at, "auth") && at + 2 < args.len() {
            (login, at) = (Some((args.get(at + 1), args.get(at + 2))), at + 3);
        } else if args.is(at, "setname") && at + 1 < args.len() {
            (name, at) = (Some(Session::parse_name("Client names", args.get(at + 1))?), at + 2);
        } else {
            return Err(reply::error(
                [b"ERR Syntax error in HELLO option '", reply::quote(args.get(at), 128), b"'"].concat(),
            ));
        }
    }
    if let Some((user, password)) = login {
        let account = cx.accounts().log_in(Some(user), password)?;
        cx.session_mut().log_in(account)?;
    } else if cx.session().account.is_none() {
        return Err(reply::error(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> \
             AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol \
             version at the same time",
        ));
    }
    let session = cx.session_mut();
    session.mode.protocol = protocol;
    if let Some(name) = name {
        session.name = name;
    }
    Ok(reply::build(|out| {
        write::map(out, protocol, 7);
        ["server", "redis", "version", &cx.view().facts.version, "proto"]
            .iter()
            .for_each(|word| write::bulk(out, word));
        write::integer(out, protocol.version());
        write::bulk(out, "id");
        write::integer(out, cx.client_id());
        ["mode", "standalone", "role", "master", "modules"].iter().for_each(|word| write::bulk(out, word));
        write::array(out, 0);
    }))
}

/// How this proxy names itself to the client.
pub(super) fn identity<'a>(cx: &'a Context) -> Identity<'a> {
    let config = cx.config();
    let listening = config
        .listen
        .iter()
        .find_map(|listen| if let Listen::Tcp(address) = listen { Some(*address) } else { None });
    let address = config.announce.clone().or(cx.origin().local().or(listening).map(Address::from));
    Identity {
        address: address.unwrap_or(Address { host: "localhost".to_owned(), port: 0 }),
        id: Sha::of(cx.hub.proxy_id.as_bytes()).to_string(),
        topology: &cx.view().topology,
        protocol: cx.protocol(),
    }
}
