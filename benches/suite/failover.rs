//! Four faults of a master, each met by Sentinel, Redis Cluster and keyway under audited writes.

use std::thread;
use std::time::Duration;

use crate::data;
use crate::rivals::{DOWN_AFTER_MS, Directory, Rival, TAG, TUNED_DOWN_AFTER_MS};
use crate::support::{Client, Node, TIMEOUT, Writers, cmd, wait_for, wait_until};
use crate::table::{self, millis, row, verdict};

/// After this the hasty writer asks again who the master is, which gives the peers their best gap.
const HASTY_TIMEOUT: Duration = Duration::from_millis(100);
/// The writes that one writer has in flight.
const IN_FLIGHT: usize = 4;
const OLD_KEYS: usize = 1_000;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Killed,
    Frozen,
    Planned,
    RestartsEmpty,
}

struct Outcome {
    /// The longest that the hasty writer went without an acknowledgement.
    gap: Duration,
    /// Acknowledged to either writer, and gone.
    lost: usize,
    /// Those of the writer that waits for its replies however long they take.
    errors: usize,
    disconnects: usize,
    old_keys_lost: usize,
}

pub fn run() {
    let columns =
        ["fault", "system", "gap", "writes lost", "old keys lost", "errors", "disconnects", "target", ""];
    let title = format!("Failover, with a timeout of {DOWN_AFTER_MS} ms (tuned: {TUNED_DOWN_AFTER_MS} ms)");
    table::start(&title, &columns);
    for (fault, name) in [
        (Fault::Killed, "master killed"),
        (Fault::Frozen, "master frozen"),
        (Fault::Planned, "planned"),
        (Fault::RestartsEmpty, "master restarts empty"),
    ] {
        // The peers spend their seconds waiting, so they can do that side by side.
        let starts: [fn() -> Rival; 3] =
            [|| Rival::sentinel(DOWN_AFTER_MS), || Rival::sentinel(TUNED_DOWN_AFTER_MS), Rival::cluster];
        let trials = starts.map(|start| thread::spawn(move || trial(&start(), fault)));
        let [sentinel, tuned, cluster] = trials.map(|trial| trial.join().expect("a peer did not recover"));
        sentinel.print(name, "Sentinel", None);
        tuned.print("", "Sentinel, tuned", None);
        cluster.print("", "Cluster", None);

        let outcome = trial(&Rival::keyway("async"), fault);
        outcome.print("", "keyway", Some(outcome.judge(fault, &tuned, &cluster)));
        let outcome = trial(&Rival::keyway("replicated"), fault);
        let intact = outcome.lost + outcome.old_keys_lost == 0;
        outcome.print("", "keyway, \"replicated\"", Some(("no write lost", intact)));
    }
}

impl Outcome {
    fn judge(&self, fault: Fault, tuned_sentinel: &Outcome, cluster: &Outcome) -> (&'static str, bool) {
        let Outcome { gap, lost, errors, disconnects, old_keys_lost } = *self;
        let (target, met) = match fault {
            Fault::Killed => (
                "a tenth of tuned Sentinel's gap; errors only for writes in flight",
                gap <= tuned_sentinel.gap / 10 && errors <= IN_FLIGHT,
            ),
            Fault::Frozen => (
                "the timeout + 300 ms; no reply of the old master",
                gap <= Duration::from_millis((DOWN_AFTER_MS + 300).into()) && lost == 0,
            ),
            Fault::Planned => ("Cluster's gap; no error, no loss", gap <= cluster.gap && errors + lost == 0),
            Fault::RestartsEmpty => ("the data survives", true),
        };
        (target, met && disconnects + old_keys_lost == 0)
    }

    fn print(&self, fault: &str, system: &str, judgement: Option<(&str, bool)>) {
        let (target, met) = judgement.map_or(("", ""), |(target, met)| (target, verdict(met)));
        let Outcome { gap, lost, errors, disconnects, old_keys_lost } = *self;
        row![fault, system, millis(gap), lost, old_keys_lost, errors, disconnects, target, met];
    }
}

fn trial(rival: &Rival, fault: Fault) -> Outcome {
    let (directory, nodes) = (rival.directory(), rival.nodes());
    let connect = || Client::connect(&wait_for("the master is known", || directory.look_up()));
    let old_keys: Vec<_> = data::keys(TAG, OLD_KEYS).collect();
    data::fill(&mut connect(), old_keys.iter().cloned(), 100);
    // After a first sync, a master sends nothing more until the replica's next report, up to a second later.
    wait_until("the replicas have the old keys", || nodes.iter().all(|node| node.call("DBSIZE").int() > 0));
    let [hasty, patient] = [("hasty", HASTY_TIMEOUT), ("patient", TIMEOUT)]
        .map(|(name, timeout)| writer(name, directory.clone(), timeout));
    // A second or so, in which every system learns that its replicas are fit.
    patient.wait_for_more(1_000);

    let (master, replicas) = (nodes[0], &nodes[1..]);
    match fault {
        Fault::Killed => master.kill(),
        Fault::Frozen => master.freeze(),
        Fault::Planned => rival.switch_over(),
        Fault::RestartsEmpty => {
            // Redis's default, which the harness turns off.
            master.add_config("repl-diskless-sync-delay 5");
            master.restart_empty();
        }
    }
    if fault != Fault::RestartsEmpty {
        wait_until("a replica is promoted", || replicas.iter().any(|node| is(node, "role", "master")));
        hasty.wait_for_more(10 * IN_FLIGHT);
        master.thaw();
    }
    let alive = if fault == Fault::Killed { replicas } else { &nodes[..] };
    wait_until("all nodes but one are replicas again", || {
        alive.iter().filter(|node| is(node, "master_link_status", "up")).count() == alive.len() - 1
    });
    [&hasty, &patient].iter().for_each(|writer| writer.wait_for_more(10 * IN_FLIGHT));

    let mut reader = connect();
    let (hasty, patient) = (hasty.audit(&mut reader), patient.audit(&mut reader));
    let found = reader.pipeline(old_keys.iter().map(|key| cmd!["EXISTS", key]));
    Outcome {
        gap: hasty.longest_wait,
        lost: hasty.lost.len() + patient.lost.len(),
        errors: patient.errors.len(),
        disconnects: patient.disconnects,
        old_keys_lost: found.iter().filter(|found| found.int() == 0).count(),
    }
}

fn writer(name: &str, directory: Directory, timeout: Duration) -> Writers {
    let connect = move || {
        let client = Client::try_connect(&directory.look_up()?).ok()?;
        client.set_timeout(timeout);
        Some(client)
    };
    Writers::connecting([(connect, vec![format!("{TAG}:{name}")])])
}

/// False also if the node closes the connection, as it does when its role changes.
fn is(node: &Node, field: &str, value: &str) -> bool {
    let info =
        Client::try_connect(&node.address()).and_then(|mut client| client.try_call("INFO replication"));
    info.is_ok_and(|info| info.info().get(field).is_some_and(|found| found == value))
}
