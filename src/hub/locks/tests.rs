//! The lock table alone, and a fleet of tables whose messages take any time.

use std::collections::VecDeque;

use bytes::Bytes;
use fastrand::Rng;

use super::claim::next_serial;
use super::table::{Claimant, Table};
use super::*;

fn table(owner: usize, workers: usize) -> Table {
    let mut table = Table::new(Owner(owner as u64));
    (0..workers).for_each(|_| table.register_worker());
    table
}

fn keys(names: &str) -> Scope {
    Scope::Keys(names.bytes().map(|name| (0, Bytes::from(vec![name]))).collect())
}

fn program(table: &Table) -> ProgramId {
    ProgramId { owner: table.owner(), serial: next_serial() }
}

fn claim(table: &mut Table, scope: Scope) -> ClaimId {
    table.claim(Claimant::Worker(0), Rank::InTurn, program(table), scope, false)
}

/// Drains the first worker at once, and returns the claims that have started since the last call.
fn started(table: &mut Table) -> Vec<ClaimId> {
    let mut started = Vec::new();
    while table.has_notices().next() == Some(true) {
        let mut notices = Vec::new();
        table.take_notices(0, &mut notices);
        for notice in notices {
            match notice {
                Notice::Engage(claim) => table.drained(0, claim.id),
                Notice::Start(id) => started.push(id),
                _ => {}
            }
        }
    }
    started
}

fn pair() -> [Table; 2] {
    let mut pair = [table(0, 1), table(1, 1)];
    pair[0].connect(Owner(1));
    pair[1].connect(Owner(0));
    pair
}

fn deliver(from: &mut Table, to: &mut Table) -> Vec<ClaimId> {
    from.take_outgoing(to.owner()).into_iter().for_each(|message| to.receive(from.owner(), message));
    started(to)
}

#[test]
fn claims_that_conflict_start_in_turn_and_others_at_once() {
    let mut table = table(0, 1);
    let [first, second, third, other] = ["ab", "bc", "c", "d"].map(|names| claim(&mut table, keys(names)));
    assert_eq!(started(&mut table), [first, other]);
    table.release(first);
    assert_eq!(started(&mut table), [second]);
    table.release(second);
    assert_eq!(started(&mut table), [third]);
}

#[test]
fn a_claim_starts_once_every_worker_has_drained_or_stopped() {
    let mut table = table(0, 3);
    let id = claim(&mut table, keys("a"));
    table.drained(1, id);
    assert_eq!(started(&mut table), []);
    table.deregister_worker(2);
    assert_eq!(started(&mut table), [id]);
}

#[test]
fn a_claim_on_everything_waits_for_all_before_it_and_holds_up_all_behind_it() {
    for wide in [Scope::Everything, Scope::Pause] {
        let mut table = table(0, 1);
        let [before, wide, behind] = [keys("a"), wide, keys("b")].map(|scope| claim(&mut table, scope));
        for id in [before, wide, behind] {
            assert_eq!(started(&mut table), [id]);
            table.release(id);
        }
        assert_eq!(table.oldest(), None);
    }
}

#[test]
fn a_running_program_adds_locks_ahead_of_the_claims_that_wait_for_it() {
    let mut table = table(0, 1);
    let script = program(&table);
    let first = table.claim(Claimant::Worker(0), Rank::InTurn, script, keys("a"), true);
    let waiting = claim(&mut table, keys("ab"));
    assert_eq!(started(&mut table), [first]);
    let more = table.claim(Claimant::Worker(0), Rank::Ahead, script, keys("b"), true);
    assert_eq!(started(&mut table), [more]);
    [first, more].into_iter().for_each(|id| table.release(id));
    assert_eq!(started(&mut table), [waiting]);
}

#[test]
fn a_claim_awaits_only_a_script_that_shares_a_key_with_it() {
    let mut table = table(0, 1);
    for names in ["ag", "gx"] {
        table.claim(Claimant::Worker(0), Rank::InTurn, program(&table), keys(names), true);
    }
    let claims = ["a", "xy", "y"].map(|names| claim(&mut table, keys(names)));
    started(&mut table);
    let expected = [Some(AwaitedScript::Running), Some(AwaitedScript::Queued), None];
    assert_eq!(claims.map(|id| table.awaited_script(id)), expected);
}

#[test]
fn a_pause_waits_for_the_programs_that_run_and_not_for_their_queue() {
    let mut table = table(0, 1);
    let [running, queued] = ["a", "a"].map(|names| claim(&mut table, keys(names)));
    assert_eq!(started(&mut table), [running]);
    let pause = table.claim(Claimant::Worker(0), Rank::Next, program(&table), Scope::Pause, false);
    assert_eq!(started(&mut table), []);
    table.release(running);
    assert_eq!(started(&mut table), [pause]);
    table.release(pause);
    assert_eq!(started(&mut table), [queued]);
}

#[test]
fn a_lost_peers_locks_stay_until_recovery_if_it_may_have_begun() {
    let [mut own, mut peer] = pair();
    let granted = claim(&mut peer, keys("a"));
    claim(&mut peer, keys("ab"));
    deliver(&mut peer, &mut own);
    assert_eq!(deliver(&mut own, &mut peer), [granted]);
    let [held_up, free] = ["a", "b"].map(|names| claim(&mut own, keys(names)));

    own.remove_peer(peer.owner());
    assert_eq!(started(&mut own), [free]);
    let [orphan] = &own.orphans().cloned().collect::<Vec<_>>()[..] else { panic!("not one orphan") };
    assert_eq!(orphan.scope, keys("a"));
    own.forget(orphan.program, &[orphan.id]);
    assert_eq!(started(&mut own), [held_up]);
}

#[test]
fn a_proxy_that_was_given_up_keeps_the_keys_of_its_running_programs_locked() {
    let mut table = table(0, 1);
    let [running, _] = ["a", "ab"].map(|names| claim(&mut table, keys(names)));
    assert_eq!(started(&mut table), [running]);
    table.abandon(Owner(7));
    let [_, free] = ["a", "b"].map(|names| claim(&mut table, keys(names)));
    assert_eq!(started(&mut table), [free]);
}

struct Program {
    id: ProgramId,
    /// Each with its keys as bits, and whether it has started.
    claims: Vec<(ClaimId, u8, bool)>,
    /// How many more claims it may add.
    growth: u8,
}

impl Program {
    fn held(&self) -> u8 {
        self.claims.iter().filter(|(.., started)| *started).fold(0, |held, (_, keys, _)| held | keys)
    }
}

/// Three proxies with one worker each.
struct Fleet {
    tables: [Table; 3],
    /// The messages on their way, by sender and receiver.
    wires: [[VecDeque<PeerMessage>; 3]; 3],
    programs: Vec<Program>,
    rng: Rng,
}

impl Fleet {
    const GROWTH: u8 = 1 << 7;

    fn reconnect(&mut self, a: usize, b: usize) {
        for (from, to) in [(a, b), (b, a)] {
            self.wires[from][to].clear();
            self.tables[from].connect(Owner(to as u64));
        }
    }

    fn add_claim(&mut self, position: usize, rank: Rank, bits: u8) {
        let program = &mut self.programs[position];
        let names = (0..8).filter(|bit| bits >> bit & 1 == 1).map(|bit| (0, Bytes::from(vec![bit])));
        let scope = if bits == u8::MAX { Scope::Everything } else { Scope::Keys(names.collect()) };
        let table = &mut self.tables[program.id.owner.0 as usize];
        program.claims.push((table.claim(Claimant::Worker(0), rank, program.id, scope, false), bits, false));
    }

    fn some_keys(&mut self) -> u8 {
        if self.rng.u8(..12) == 0 { u8::MAX } else { 1 << self.rng.u8(..4) | 1 << self.rng.u8(..4) }
    }

    fn begin(&mut self, proxy: usize) {
        let (growth, keys) = (self.rng.choice([0, 0, 2]).unwrap(), self.some_keys());
        self.programs.push(Program { id: program(&self.tables[proxy]), claims: Vec::new(), growth });
        let rank = if keys == u8::MAX && growth == 0 { Rank::Next } else { Rank::InTurn };
        self.add_claim(self.programs.len() - 1, rank, keys | if growth > 0 { Self::GROWTH } else { 0 });
    }

    /// A program that holds all its claims adds one or ends. Only if `gives_up` may one end that has none yet.
    fn run(&mut self, position: usize, gives_up: bool) {
        let program = &mut self.programs[position];
        let is_running = program.claims.iter().all(|(.., started)| *started);
        if is_running && program.growth > 0 {
            program.growth -= 1;
            let keys = self.some_keys();
            self.add_claim(position, Rank::Ahead, keys);
        } else if is_running || (gives_up && program.held() == 0) {
            let Program { id, claims, .. } = self.programs.swap_remove(position);
            claims.iter().for_each(|(claim, ..)| self.tables[id.owner.0 as usize].release(*claim));
        }
    }

    fn step(&mut self, is_calm: bool) {
        let (from, to) = (self.rng.usize(..3), self.rng.usize(..3));
        self.wires[from][to].extend(self.tables[from].take_outgoing(Owner(to as u64)));
        match self.rng.u8(..40) {
            0 if !is_calm && from != to => self.reconnect(from, to),
            1..4 if !is_calm => self.begin(from),
            4..10 if !self.programs.is_empty() => {
                let (position, gives_up) = (self.rng.usize(..self.programs.len()), self.rng.u8(..10) == 0);
                self.run(position, gives_up && !is_calm);
            }
            10..18 => {
                let started = started(&mut self.tables[from]);
                let claims = self.programs.iter_mut().flat_map(|program| &mut program.claims);
                claims.for_each(|(id, _, has_started)| *has_started |= started.contains(id));
            }
            _ => {
                let message = self.wires[from][to].pop_front();
                message.into_iter().for_each(|message| self.tables[to].receive(Owner(from as u64), message));
            }
        }
    }
}

#[test]
fn in_a_fleet_no_key_has_two_holders_and_every_program_gets_its_turn() {
    for seed in 0..200 {
        let (tables, rng) = ([0, 1, 2].map(|owner| table(owner, 1)), Rng::with_seed(seed));
        let mut fleet = Fleet { tables, wires: Default::default(), programs: Vec::new(), rng };
        [(0, 1), (0, 2), (1, 2)].into_iter().for_each(|(a, b)| fleet.reconnect(a, b));
        for step in 0.. {
            fleet.step(step > 300);
            let held = fleet
                .programs
                .iter()
                .map(Program::held)
                .try_fold(0, |all, own| (all & own == 0).then_some(all | own));
            assert!(held.is_some(), "a key has two holders with seed {seed}");
            assert!(step < 50_000, "a deadlock with seed {seed}");
            if step > 300 && fleet.programs.is_empty() {
                break;
            }
        }
    }
}
