use super::*;
use crate::command::Table;
use crate::proxy::buffer::Frame;
use crate::proxy::handle::{Handle, Scripted};

const RETRY: &str = "retry";
const SUSPECT: &str = "suspect";
const NO_REPLY: &str = "no reply";
const UNKNOWN: &str = "outcome unknown";
const NOT_APPLIED: &str = "not applied";

/// An unanswered request of `client` that came `millis` ago.
fn case(client: usize, effect: Effect, kind: Kind, millis: u64) -> LostRequest {
    LostRequest {
        ticket: Ticket { request: Handle::new(0), part: 0, effect, scripted: Scripted::No },
        fate: Fate::Unanswered,
        client: Some(Handle::new(client)),
        kind,
        age: Duration::from_millis(millis),
        parts: 1,
        failures: 0,
    }
}

fn get(client: usize, millis: u64) -> LostRequest {
    case(client, Effect::Read, Kind::Quick, millis)
}

fn keys(client: usize, millis: u64) -> LostRequest {
    case(client, Effect::Read, Kind::Slow, millis)
}

fn set(client: usize, millis: u64) -> LostRequest {
    case(client, Effect::Write, Kind::Slow, millis)
}

fn reset() -> Fault {
    Fault::broken("reset")
}

/// With a stall of 1.6 s and a timeout of 10 s.
fn decide(fault: Fault, silent_millis: u64, cases: &mut [LostRequest]) -> Vec<&'static str> {
    let policy = Policy {
        shard: "a",
        fault: &fault,
        silence: Duration::from_millis(silent_millis),
        stall: Duration::from_millis(1600),
        timeout: Duration::from_secs(10),
    };
    let name = |decision| match decision {
        Decision::Retry => RETRY,
        Decision::PopAgain => "pop again",
        Decision::Fail(error) if error == reply::INVALID_BULK => "too large",
        Decision::Accept(_) => "accept",
        Decision::Fail(error) => match String::from_utf8_lossy(&error) {
            error if error.contains("stalled") => SUSPECT,
            error => [NO_REPLY, UNKNOWN, NOT_APPLIED].into_iter().find(|text| error.contains(text)).unwrap(),
        },
    };
    policy.decide(cases).into_iter().map(name).collect()
}

#[test]
fn a_killed_node_costs_only_the_writes_that_it_may_have_got() {
    let unsent = LostRequest { fate: Fate::NotRun, ..set(4, 1) };
    let decisions = decide(reset(), 5, &mut [get(1, 5), keys(2, 5), set(3, 2), unsent]);
    assert_eq!(decisions, [RETRY, RETRY, UNKNOWN, RETRY]);
}

#[test]
fn nothing_is_sent_again_past_a_later_write_of_its_client() {
    let answered = LostRequest { fate: Fate::Answered(Frame::new(b":1\r\n").into()), ..get(1, 1) };
    let refused = LostRequest { fate: Fate::NotRun, ..set(1, 1) };
    let decisions = decide(reset(), 1, &mut [refused, answered, get(1, 1), get(2, 1), set(1, 1), get(1, 1)]);
    assert_eq!(decisions, [NOT_APPLIED, "accept", NO_REPLY, RETRY, UNKNOWN, RETRY]);
}

#[test]
fn the_slow_reads_at_the_start_of_a_silence_are_not_sent_again_however_it_ends() {
    for fault in [Fault::OutOfService, reset()] {
        let mut cases = [get(1, 2100), keys(2, 2100), keys(3, 2000), get(4, 2000), keys(5, 1700)];
        assert_eq!(decide(fault, 2100, &mut cases), [RETRY, SUSPECT, SUSPECT, RETRY, RETRY]);
    }
}

#[test]
fn a_slow_read_just_short_of_its_timeout_is_not_sent_again() {
    let mut cases = [get(1, 10_001), keys(2, 9_999), keys(3, 5_000), get(4, 9_999)];
    assert_eq!(decide(Fault::Timeout, 10_001, &mut cases), [NO_REPLY, SUSPECT, RETRY, RETRY]);
}

#[test]
fn a_slow_read_that_came_when_its_node_was_silent_already_is_sent_again() {
    assert_eq!(decide(Fault::OutOfService, 1000, &mut [keys(1, 1000)]), [RETRY]);
    assert_eq!(decide(Fault::OutOfService, 2100, &mut [get(1, 2100), keys(2, 1000)]), [RETRY, RETRY]);
}

#[test]
fn a_slow_read_that_waited_in_the_proxy_is_not_blamed_for_that_time() {
    assert_eq!(decide(reset(), 3, &mut [keys(1, 8000)]), [RETRY]);
    assert_eq!(decide(Fault::OutOfService, 2000, &mut [keys(1, 8000), keys(2, 2000)]), [SUSPECT, SUSPECT]);
    assert_eq!(
        decide(Fault::OutOfService, 2000, &mut [LostRequest { fate: Fate::NotRun, ..keys(1, 2000) }]),
        [RETRY]
    );
}

#[test]
fn a_request_that_breaks_every_link_is_given_up() {
    let mut cases = [get(1, 1)];
    let decisions: Vec<_> = (0..6).flat_map(|_| decide(reset(), 1, &mut cases)).collect();
    assert_eq!(decisions, [RETRY, RETRY, RETRY, RETRY, RETRY, NO_REPLY]);
}

#[test]
fn a_long_blocked_read_is_never_given_up() {
    let mut cases = [case(1, Effect::Read, Kind::Blocking, 60_000)];
    for fault in [reset(), Fault::Timeout, Fault::OutOfService].iter().cycle().take(30) {
        assert_eq!(decide(fault.clone(), 60_000, &mut cases), [RETRY]);
    }
}

#[test]
fn each_quick_read_is_a_read_of_the_table_and_slow_with_very_many_arguments() {
    for name in QUICK_READS.split(' ') {
        let command = Table::get().commands().iter().find(|command| command.name == name).expect(name);
        assert_eq!(command.effect, Effect::Read, "{name}");
        assert_eq!([100, 1 << 20].map(|size| Kind::of(command, size, false)), [Kind::Quick, Kind::Slow]);
    }
}

#[test]
fn a_pop_is_the_only_write_that_is_sent_again() {
    let blocked = |client, kind| case(client, Effect::Write, kind, 60_000);
    let unsent = LostRequest { fate: Fate::NotRun, ..blocked(3, Kind::Pop) };
    let decisions = decide(reset(), 60_000, &mut [blocked(1, Kind::Pop), blocked(2, Kind::Blocking), unsent]);
    assert_eq!(decisions, ["pop again", UNKNOWN, RETRY]);

    let commands = Table::get().commands().iter();
    let mut pops: Vec<_> =
        commands.filter(|command| Kind::of(command, 9, true) == Kind::Pop).map(|pop| &*pop.name).collect();
    pops.sort_unstable();
    assert_eq!(pops.join(" "), "blmove blmpop blpop brpop brpoplpush bzmpop bzpopmax bzpopmin xreadgroup");
}

#[test]
fn a_pop_that_breaks_every_link_at_once_is_given_up() {
    let mut cases = [case(1, Effect::Write, Kind::Pop, 1)];
    assert_eq!((0..6).flat_map(|_| decide(reset(), 1, &mut cases)).last(), Some(UNKNOWN));
}

#[test]
fn a_request_that_is_too_large_is_not_sent_again() {
    assert_eq!(decide(Fault::TooLarge, 1, &mut [get(1, 1)]), ["too large"]);
}
