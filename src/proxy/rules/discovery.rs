//! `CLUSTER` and `SENTINEL` replies that name the proxy, so that clients set up for either connect.

use super::reply::{self, Reply};
use crate::hash::Slot;
use crate::resp::{Args, Protocol, write};
use crate::topology::{Address, Topology};

const LAST_SLOT: usize = Slot::COUNT - 1;
/// A client picks its master from a list by name, so the list has the usual names and the shards'.
const MASTER_NAMES: [&str; 2] = ["mymaster", "keyway"];

pub struct Identity<'a> {
    pub address: Address,
    /// Forty hexadecimal digits.
    pub id: String,
    pub topology: &'a Topology,
    pub protocol: Protocol,
}

impl Identity<'_> {
    pub fn cluster(&self, args: Args) -> Reply {
        let Identity { address: Address { host, port }, id, protocol, .. } = self;
        match &args.get(1).to_ascii_lowercase()[..] {
            // Cluster clients compute this themselves, always with braces and without pins.
            b"keyslot" => reply::integer(Slot::in_cluster(args.get(2)).index()),
            b"myid" => reply::bulk(id),
            b"nodes" => reply::text(
                *protocol,
                &format!("{id} {host}:{port}@0 myself,master - 0 0 1 connected 0-{LAST_SLOT}\n"),
            ),
            b"slots" => reply::build(|out| {
                write::array(out, 1);
                write::array(out, 3);
                write::integer(out, 0);
                write::integer(out, LAST_SLOT);
                write::array(out, 4);
                write::bulk(out, host);
                write::integer(out, *port);
                write::bulk(out, id);
                write::map(out, *protocol, 0);
            }),
            b"shards" => reply::build(|out| self.shards(out)),
            _ => {
                let slots = Slot::COUNT;
                let fields = format!(
                    "state:ok slots_assigned:{slots} slots_ok:{slots} slots_pfail:0 slots_fail:0 known_nodes:1 \
                     size:1 current_epoch:1 my_epoch:1"
                );
                let lines: Vec<_> = fields.split(' ').map(|field| format!("cluster_{field}\r\n")).collect();
                reply::text(*protocol, &lines.concat())
            }
        }
    }

    fn shards(&self, out: &mut Vec<u8>) {
        write::array(out, 1);
        write::map(out, self.protocol, 2);
        write::bulk(out, "slots");
        write::array(out, 2);
        write::integer(out, 0);
        write::integer(out, LAST_SLOT);
        write::bulk(out, "nodes");
        write::array(out, 1);
        write::map(out, self.protocol, 7);
        let host = &self.address.host;
        for word in ["id", &self.id, "ip", host, "endpoint", host, "role", "master", "health", "online"] {
            write::bulk(out, word);
        }
        for (name, value) in [("port", self.address.port), ("replication-offset", 0)] {
            write::bulk(out, name);
            write::integer(out, value);
        }
    }

    pub fn sentinel(&self, args: Args) -> Reply {
        let port = self.address.port.to_string();
        match (&args.get(1).to_ascii_lowercase()[..], args.len()) {
            (b"get-master-addr-by-name" | b"get-primary-addr-by-name", 3) => {
                reply::build(|out| write::command(out, &[&self.address.host, &port]))
            }
            (b"master" | b"primary", 3) => reply::build(|out| self.master(out, args.get(2))),
            (b"masters" | b"primaries", 2) => reply::build(|out| {
                let shards = self.topology.shards.iter().map(|shard| shard.name.as_str());
                let names: Vec<_> = MASTER_NAMES
                    .into_iter()
                    .chain(shards.filter(|name| !MASTER_NAMES.contains(name)))
                    .collect();
                write::array(out, names.len());
                names.iter().for_each(|name| self.master(out, name.as_bytes()));
            }),
            (b"replicas" | b"slaves" | b"sentinels", 3) => reply::build(|out| write::array(out, 0)),
            (b"myid", 2) => reply::bulk(&self.id),
            _ => reply::error("ERR keyway does not serve SENTINEL beyond discovery: use its admin API"),
        }
    }

    fn master(&self, out: &mut Vec<u8>, name: &[u8]) {
        let port = self.address.port.to_string();
        let fields = [
            ("ip", self.address.host.as_str()),
            ("port", &port),
            ("runid", &self.id),
            ("flags", "master"),
            ("role-reported", "master"),
            ("config-epoch", "0"),
            ("num-slaves", "0"),
            ("num-other-sentinels", "0"),
            ("quorum", "1"),
        ];
        write::map(out, self.protocol, fields.len() + 1);
        write::bulk(out, "name");
        write::bulk(out, name);
        fields.iter().flat_map(|(name, value)| [name, value]).for_each(|word| write::bulk(out, word));
    }
}
