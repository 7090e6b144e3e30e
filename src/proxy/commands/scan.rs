//! `SCAN`, one shard after another.

use std::mem;

use crate::command::Effect;
use crate::proxy::io::Frame;
use crate::proxy::rules::{Cursor, Reply, blocking, reply};
use crate::proxy::state::{Attempt, Call, ClientKey, Job, RequestKey, Scan, Worker};
use crate::resp::{Args, bulk, elements, write};

/// A request goes on to the next shard until it has this many keys, so a few keys take one request.
const ENOUGH: usize = 10;

impl Worker {
    pub fn scan(&mut self, call: Call) -> Attempt {
        self.take_turn(call)?;
        let mut scan = match mem::take(&mut self.requests[call.request].job) {
            Job::Scan(scan) => scan,
            _ => Box::new(self.begin_scan(call.args)?),
        };
        scan.cursor.renew(&self.view.topology);
        if scan.cursor.shard >= self.shards.len() {
            return Err(self.page(&scan).into());
        }
        let cursor = scan.cursor;
        self.requests[call.request].job = Job::Scan(scan);
        self.pass_gate(self.whole(cursor.shard)?, Effect::Read)?;
        let link = self.master_link(call.client, cursor.shard, Effect::Read)?;
        let purpose = self.issue(call, link, 0);
        self.links[link].expect(purpose);
        blocking::rewrite(self.links[link].output.tail(), call.args, &[(1, cursor.node.to_string().into())]);
        Ok(())
    }

    pub(super) fn begin_scan(&self, args: Args) -> Result<Scan, Reply> {
        let mut cursor = Cursor::parse(args.get(1), &self.view.topology)
            .ok_or_else(|| reply::error("ERR invalid cursor"))?;
        cursor.renew(&self.view.topology);
        Ok(Scan { cursor, keys: Vec::new(), count: 0 })
    }

    pub fn scanned(&mut self, client: ClientKey, key: RequestKey, reply: &[u8]) {
        let Job::Scan(mut scan) = mem::take(&mut self.requests[key].job) else { return };
        match self.add_page(client, &mut scan, reply) {
            Ok(())
                if scan.cursor.node == 0 && scan.cursor.shard < self.shards.len() && scan.count < ENOUGH =>
            {
                self.requests[key].job = Job::Scan(scan);
                self.send_again(key);
            }
            Ok(()) => self.finish(key, Frame::new(&self.page(&scan))),
            Err(error) => self.finish(key, Frame::new(&error)),
        }
    }

    pub(super) fn add_page(&self, client: ClientKey, scan: &mut Scan, reply: &[u8]) -> Result<(), Reply> {
        let mut page = elements(reply).unwrap_or_default();
        let next = page.next().and_then(bulk).and_then(|cursor| str::from_utf8(cursor).ok()?.parse().ok());
        let (next, keys) = (next.zip(page.next().and_then(elements)))
            .ok_or_else(|| reply::error("ERR a node answered SCAN with a cursor beyond 32 bits"))?;
        let session = &self.clients[client].session;
        let counts = |key: &[u8]| session.lists(&self.view, scan.cursor.shard, key);
        for key in keys.filter(|key| bulk(key).is_some_and(counts)) {
            scan.keys.extend_from_slice(key);
            scan.count += 1;
        }
        scan.cursor.advance(next);
        Ok(())
    }

    pub(super) fn page(&self, scan: &Scan) -> Reply {
        reply::build(|out| {
            write::array(out, 2);
            write::bulk(out, scan.cursor.number(self.shards.len()).to_string());
            write::array(out, scan.count);
            out.extend_from_slice(&scan.keys);
        })
    }
}
