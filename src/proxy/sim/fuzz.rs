//! The real core between a client that sends any bytes and nodes that give any replies.

use std::collections::{HashMap, VecDeque};
use std::sync::LazyLock;

use super::network::Wire;
use super::node::State;
use super::world::{self, World};
use crate::config::Config;
use crate::proxy::rules::reply;
use crate::resp::{self, Args, Limits, ReplyScanner, RequestScanner, write};
use crate::topology::CrossShard;

const SETTINGS: &str = "clients.allow_config_set = true
clients.allow_anonymous = true
clients.split_transactions = ['split:*']
clients.user = [{name = 'u', password = 'p', keys = ['a*', 'b'], channels = ['c*'], deny = ['KEYS']}]";
const MAX_STEPS: usize = 400;
/// Steps without a request to a node, after which a conversation is over.
const QUIET_STEPS: usize = 12;

/// The low bits of `setup` choose the deployment. In `answers`, a command's name as a simple string is followed by
/// a reply, which a node gives once in place of its usual one. Under the name `LUA` is what an interpreter says.
///
/// Returns what the client is told.
pub fn converse(setup: u8, requests: &[u8], answers: &[u8]) -> Vec<u8> {
    static CONFIGS: LazyLock<[Config; 2]> = LazyLock::new(|| {
        ["async", "replicated"].map(|it| world::config(&format!("failover.durability = '{it}'\n{SETTINGS}")))
    });
    let mut world = World::new(0, &CONFIGS[usize::from(setup >> 2 & 1)]);
    world.control.amend(&world.nodes, |topology| match setup & 3 {
        1 => topology.cross_shard = CrossShard::Refuse,
        2 => topology.shards.iter_mut().for_each(|shard| shard.in_cluster = true),
        _ => topology.cross_shard = CrossShard::Atomic,
    });
    // The model nodes only carry the bytes.
    world.nodes.iter_mut().for_each(|node| node.state = State::Frozen);
    world.connect(Vec::new(), 0, 1 << 20);
    world.clients[0].reads = false;
    let client = world.clients[0].wire.clone();
    client.borrow_mut().to_proxy.send(requests);

    let mut peers = Peers::new(answers);
    peers.serve(&mut world);
    let replies = std::mem::take(&mut client.borrow_mut().from_proxy.arrived);
    let mut rest = &replies[..];
    while let Some(len) = ReplyScanner::default().scan(rest).expect("the client cannot read a reply") {
        rest = &rest[len..];
    }
    client.borrow_mut().reset();
    peers.serve(&mut world);
    replies
}

/// Plays the nodes and the interpreters.
struct Peers<'a> {
    answers: HashMap<&'a [u8], VecDeque<&'a [u8]>>,
    /// By connection, the replies to the commands of its open transaction.
    transactions: HashMap<*const (), Vec<Vec<u8>>>,
}

impl<'a> Peers<'a> {
    fn new(mut text: &'a [u8]) -> Peers<'a> {
        let mut next = || text.split_off(..ReplyScanner::default().scan(text).ok()??);
        let mut answers = HashMap::<_, VecDeque<_>>::new();
        while let Some((name, reply)) = next().zip(next()) {
            answers.entry(name[1..].trim_ascii_end()).or_default().push_back(reply);
        }
        Peers { answers, transactions: HashMap::new() }
    }

    fn serve(&mut self, world: &mut World) {
        let mut quiet_steps = 0;
        for _ in 0..MAX_STEPS {
            world.step();
            quiet_steps += 1;
            for node in &world.nodes {
                for connection in &node.connections {
                    while self.answer(&connection.wire, node.port, node.is_replica) {
                        quiet_steps = 0;
                    }
                }
            }
            for wire in &world.interpreters {
                wire.borrow_mut().travel(&mut world.rng);
                if self.interpret(wire) {
                    quiet_steps = 0;
                }
            }
            if quiet_steps > QUIET_STEPS {
                return;
            }
        }
    }

    fn given(&mut self, name: &[u8]) -> Option<&'a [u8]> {
        self.answers.get_mut(name)?.pop_front()
    }

    /// False if there is no request.
    fn answer(&mut self, wire: &Wire, port: u16, is_replica: bool) -> bool {
        let (id, wire, mut scanner) =
            (wire.as_ptr() as *const (), &mut *wire.borrow_mut(), RequestScanner::default());
        let request =
            scanner.scan(&wire.from_proxy.arrived, Limits::NONE).expect("a node cannot read a request");
        let Some((len, args)) = request else { return false };
        let name = args.get(0).to_ascii_uppercase();
        // A link's first requests do not use up what is meant for the client's.
        let is_handshake =
            args.len() == 1 && name == b"INFO" || args.get(1) == b"SETNAME" || args.get(1) == b"USERS";
        let mut reply = Vec::new();
        loop {
            let given = if is_handshake { None } else { self.given(&name) };
            reply.extend(given.map_or_else(|| usual(&name, args, port, is_replica), <[u8]>::to_vec));
            if !given.is_some_and(|given| given.starts_with(b">")) {
                break;
            }
        }
        match (&name[..], self.transactions.remove(&id)) {
            (b"MULTI", _) => _ = self.transactions.insert(id, Vec::new()),
            (b"EXEC", Some(replies)) if reply == write::OK => {
                reply.clear();
                write::array(&mut reply, replies.len());
                reply.extend(replies.concat());
            }
            (b"EXEC" | b"DISCARD", _) | (_, None) => {}
            (_, Some(mut replies)) => {
                replies.push(std::mem::replace(&mut reply, reply::QUEUED.to_vec()));
                self.transactions.insert(id, replies);
            }
        }
        wire.to_proxy.send(&reply);
        wire.from_proxy.arrived.drain(..len);
        true
    }

    /// Unless told otherwise it proves nothing, and a script makes the call that its arguments spell.
    fn interpret(&mut self, wire: &Wire) -> bool {
        let wire = &mut *wire.borrow_mut();
        let Some((&[kind, _, length @ ..], order)) = wire.from_proxy.arrived.split_first_chunk::<6>() else {
            return false;
        };
        if order.len() < u32::from_le_bytes(length) as usize {
            return false;
        }
        let (head, payload): (&[u8], &[u8]) =
            match (self.given(b"LUA").and_then(resp::bulk).and_then(|it| it.split_at_checked(2)), kind) {
                (Some(given), _) => given,
                (None, b'P') => (b"p\0", br#"{"Err": "it is not Lua"}"#),
                (None, b'R') => {
                    (b"c\0", resp::elements(order).and_then(|mut run| run.nth(4)).unwrap_or_default())
                }
                (None, _) => (b"d\0", order),
            };
        let frame = [head, &(payload.len() as u32).to_le_bytes(), payload].concat();
        wire.from_proxy.arrived.clear();
        wire.to_proxy.send(&frame);
        true
    }
}

/// A reply that lets the request go on, as if every key existed.
fn usual(name: &[u8], args: Args, port: u16, is_replica: bool) -> Vec<u8> {
    let role = if is_replica { "slave" } else { "master" };
    let text = match name {
        b"INFO" => {
            let info = format!(
                "# Server\r\nrun_id:process-{port}\r\nrole:{role}\r\nmaster_link_status:up\r\nmaster_replid:history\r\n\
                 master_repl_offset:1\r\nslave_repl_offset:1\r\n# Keyspace\r\ndb0:keys=1,expires=1,avg_ttl=1\r\n"
            );
            return reply::bulk(info).to_vec();
        }
        _ if name.ends_with(b"SUBSCRIBE") => {
            let mut out = Vec::new();
            for channel in args.from(1) {
                out.extend(b">3\r\n");
                [&name.to_ascii_lowercase(), channel].iter().for_each(|word| write::bulk(&mut out, word));
                write::integer(&mut out, 1);
            }
            return out;
        }
        b"MGET" => &format!("*{}\r\n{}", args.len() - 1, "$1\r\n1\r\n".repeat(args.len() - 1)),
        b"CLIENT" if args.get(1) == b"ID" => ":1\r\n",
        b"MULTI" | b"EXEC" | b"SELECT" | b"HELLO" | b"CLIENT" | b"SET" | b"MSET" | b"RESTORE" | b"WATCH" => {
            "+OK\r\n"
        }
        b"PING" => "+PONG\r\n",
        b"TYPE" => "+list\r\n",
        b"PTTL" | b"PEXPIRETIME" => ":5000\r\n",
        b"GET" | b"HGET" | b"DUMP" | b"LINDEX" | b"LPOP" | b"RPOP" | b"RANDOMKEY" => "$1\r\n1\r\n",
        b"ROLE" => "*3\r\n$6\r\nmaster\r\n:1\r\n*0\r\n",
        b"SCAN" | b"HSCAN" | b"SSCAN" | b"ZSCAN" => "*2\r\n$1\r\n0\r\n*2\r\n$1\r\na\r\n$1\r\n1\r\n",
        b"TIME" | b"KEYS" | b"SMEMBERS" | b"LRANGE" | b"ZRANGE" | b"SORT" | b"ACL" => {
            "*2\r\n$1\r\n1\r\n$1\r\n2\r\n"
        }
        b"XREAD" | b"XREADGROUP" => "*-1\r\n",
        b"EVAL" => "$12\r\n*2\r\n:1\r\n:0\r\n\r\n",
        _ => ":1\r\n",
    };
    text.into()
}

#[test]
fn requests_reach_the_nodes_and_get_the_replies_given() {
    assert_eq!(converse(0, b"get a\nget a\n", b"+GET\r\n+given\r\n"), b"+given\r\n$1\r\n1\r\n");
}
