//! Runs `MONITOR` on the masters while a client's monitor wants to see what this proxy's scripts call there.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::command::Table;
use crate::control::nodes::NodeDialer;
use crate::control::nodes::monitor::{self, Line, Lines, REST};
use crate::control::state::Records;
use crate::control::{ControlError, bulk};
use crate::hub::{Hub, Listening, MonitorEntry, Sender};
use crate::net::Connection;
use crate::resp::{Protocol, RequestScanner, write};
use crate::store::Record;
use crate::topology::Address;

/// The other masters' lines lie unread meanwhile.
const FIRST_TRY: Duration = Duration::from_millis(500);
/// A node that forbids `MONITOR` logs each attempt.
const RETRY: Duration = Duration::from_secs(2);

pub async fn run(hub: Arc<Hub>, records: Records, dialer: NodeDialer) {
    let mut changes = hub.monitors.script_calls.changes();
    while let Ok(asked) =
        changes.wait_for(|state| matches!(state, Listening::Asked(_))).await.map(|state| *state)
    {
        let listening = bulk::run(listen(hub.clone(), records.clone(), dialer.clone(), asked));
        // The last monitor may have left just before a script asked.
        let is_unwatched = async {
            while hub.monitors.is_on() {
                sleep(RETRY).await;
            }
            [asked, Listening::Yes]
                .iter()
                .for_each(|&from| hub.monitors.script_calls.advance(from, Listening::No));
        };
        tokio::select! {
            _ = async { drop(listening.await); sleep(RETRY).await } => {}
            _ = changes.wait_for(|&state| state != asked && state != Listening::Yes) => {}
            () = is_unwatched => {}
        }
    }
}

async fn listen(
    hub: Arc<Hub>,
    records: Records,
    dialer: NodeDialer,
    asked: Listening,
) -> Result<(), ControlError> {
    let masters_of =
        |record: &Record| record.topology.shards.iter().map(|shard| shard.master.clone()).collect();
    let mut changes = records.subscribe();
    loop {
        let masters: Vec<Address> = masters_of(&changes.borrow_and_update());
        let links = join_all(masters.iter().map(|master| timeout(FIRST_TRY, open(&dialer, master)))).await;
        hub.monitors.script_calls.advance(asked, Listening::Yes);
        let following = masters
            .iter()
            .zip(links)
            .map(|(master, link)| follow(&hub, &dialer, master, link.ok().flatten()));
        tokio::select! {
            _ = join_all(following) => {}
            _ = changes.wait_for(|record| masters != masters_of(record)) => {}
        }
    }
}

async fn open(dialer: &NodeDialer, master: &Address) -> Option<Connection> {
    let (link, _) = dialer.connect(master, "monitor", Protocol::Resp2).await.ok()?;
    monitor::start(link).await.ok()
}

async fn follow(hub: &Hub, dialer: &NodeDialer, master: &Address, mut link: Option<Connection>) {
    loop {
        let pause = if link.is_some() { REST } else { RETRY };
        if let Some(link) = link {
            let (mut lines, mut sender, mut time) = (Lines::default(), None, None);
            let read = |bytes: &[u8]| {
                lines.read(bytes, |line| {
                    time = Some(line.time);
                    take(hub, &line, &mut sender);
                });
                time
            };
            monitor::follow(link, read).await;
        }
        sleep(pause).await;
        link = open(dialer, master).await;
    }
}

/// `sender` is the client whose script the node is running, if it is one of this proxy's.
fn take(hub: &Hub, line: &Line, sender: &mut Option<Sender>) {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    if line.client != b"lua" {
        let starts_with =
            |name: &[u8]| line.text.get(1..=name.len()).is_some_and(|own| own.eq_ignore_ascii_case(name));
        let claim = || hub.monitors.script_calls.claim(line.args().iter().skip(1).map(Vec::as_slice), now());
        *sender = (starts_with(b"eval") || starts_with(b"fcall")).then(claim).flatten();
        return;
    }
    let (Some(sender), Some(view)) = (sender, hub.view()) else { return };
    let (mut frame, mut scanner) = (Vec::new(), RequestScanner::default());
    write::command(&mut frame, &line.args());
    let args = scanner.split(&frame);
    let Some(command) = view.facts.commands.look_up(Table::get(), args) else { return };
    let entry = || MonitorEntry {
        time: now(),
        db: line.db,
        sender: sender.clone(),
        is_script_call: true,
        frame: frame.clone(),
    };
    if let Some(delivery) = hub.monitors.address(&sender.user, &command, args, entry) {
        hub.monitors.deliver(delivery);
    }
}
