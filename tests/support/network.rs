//! Partitions: packets between two parties vanish, and neither is told.
//!
//! ```text
//! let network = Network::isolate(); // before any server, port or relay
//! let site = Deployment::start(1, 1, "");
//! network.cut(&site.keyway, &site.shards[0].master);
//! network.heal();
//! ```
//!
//! Where the test may make a network namespace, the kernel drops the packets. Elsewhere, or with
//! `KEYWAY_TEST_NETWORK=relay`, each node and etcd member listens behind a relay that holds the bytes
//! back. The test's own connections are never cut.

use std::cell::Cell;
use std::sync::Arc;
use std::{env, thread};

use parking_lot::Mutex;

use super::namespace::Namespace;
use super::port::Port;
use super::process::ProcessId;
use super::relay::{Flow, Relay};
use super::wait::wait_until;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mechanism {
    Namespace,
    Relays,
}

thread_local! {
    /// That of the network in which this thread starts servers.
    static MECHANISM: Cell<Option<Mechanism>> = const { Cell::new(None) };
    /// How many it has started there.
    static STARTED: Cell<u32> = const { Cell::new(0) };
}

/// A server, or several, that a partition can separate from another.
pub trait Party {
    fn hosts(&self) -> Vec<Host>;
}

impl<P: Party + ?Sized> Party for &P {
    fn hosts(&self) -> Vec<Host> {
        P::hosts(self)
    }
}

impl<P: Party> Party for [P] {
    fn hosts(&self) -> Vec<Host> {
        self.iter().flat_map(P::hosts).collect()
    }
}

impl<P: Party> Party for Vec<P> {
    fn hosts(&self) -> Vec<Host> {
        self[..].hosts()
    }
}

impl<P: Party, const N: usize> Party for [P; N] {
    fn hosts(&self) -> Vec<Host> {
        self[..].hosts()
    }
}

/// What tells one server's packets from the others'.
#[derive(Clone)]
pub struct Host {
    pub(super) process: ProcessId,
    /// The ports that it listens on.
    pub(super) ports: Vec<u16>,
    /// The relays in front of those ports.
    pub(super) relays: Vec<Arc<Relay>>,
}

impl Host {
    fn group(&self) -> u32 {
        self.process.group.expect("call Network::isolate before this server starts, on the same thread")
    }
}

/// The network of every server that this thread starts from now on.
pub struct Network {
    namespace: Option<Namespace>,
    /// Senders and receivers whose packets are dropped.
    cuts: Mutex<Vec<(Host, Host)>>,
    /// Those that have held something back.
    relays: Mutex<Vec<Arc<Relay>>>,
}

impl Network {
    /// Uses a namespace if it can, unless `KEYWAY_TEST_NETWORK` demands `namespace` or `relay`.
    #[track_caller]
    pub fn isolate() -> Network {
        Network::over(match env::var("KEYWAY_TEST_NETWORK").unwrap_or_default().as_str() {
            "" => Namespace::enter().ok(),
            "namespace" => Some(Namespace::enter().expect("cannot make a network namespace")),
            "relay" => None,
            other => panic!("KEYWAY_TEST_NETWORK is {other:?}; set it to namespace or relay"),
        })
    }

    pub fn of_relays() -> Network {
        Network::over(None)
    }

    #[track_caller]
    fn over(namespace: Option<Namespace>) -> Network {
        let network = Network { namespace, cuts: Mutex::default(), relays: Mutex::default() };
        assert_eq!(MECHANISM.replace(Some(network.mechanism())), None, "a thread has one network at a time");
        network
    }

    pub fn mechanism(&self) -> Mechanism {
        if self.namespace.is_some() { Mechanism::Namespace } else { Mechanism::Relays }
    }

    /// Drops all packets between the two, on present connections and new ones, whoever opened them.
    pub fn cut(&self, one: &(impl Party + ?Sized), other: &(impl Party + ?Sized)) {
        self.add([pairs(one, other), pairs(other, one)].concat());
    }

    /// Drops what `from` sends to `to`. What `to` sends on a present connection still arrives, until TCP
    /// stops for want of acknowledgements. No new connection opens in either direction.
    pub fn cut_one_way(&self, from: &(impl Party + ?Sized), to: &(impl Party + ?Sized)) {
        self.add(pairs(from, to));
    }

    /// Ends every cut. What was dropped is then sent again, even by a socket that has been closed, unless
    /// it was reset. TCP backs off, so that may take as long again as the cut did.
    pub fn heal(&self) {
        self.remove(|_, _| true);
    }

    /// Ends the cuts between these two, in both directions.
    pub fn heal_between(&self, one: &(impl Party + ?Sized), other: &(impl Party + ?Sized)) {
        let healed = [pairs(one, other), pairs(other, one)].concat();
        self.remove(|from, to| {
            healed.iter().any(|(a, b)| (a.group(), b.group()) == (from.group(), to.group()))
        });
    }

    /// After [`Network::heal`], waits until all that was dropped has arrived or has been given up.
    #[track_caller]
    pub fn wait_for_retransmissions(&self) {
        wait_until("nothing is left to send again", || match &self.namespace {
            Some(namespace) => !namespace.is_retransmitting(),
            None => !self.relays.lock().iter().any(|relay| relay.is_retransmitting()),
        });
    }

    fn add(&self, added: Vec<(Host, Host)>) {
        let mut cuts = self.cuts.lock();
        let mut drops = Vec::new();
        for (from, to) in &added {
            assert_ne!(from.group(), to.group(), "a server cannot be cut from itself");
            let has_relay = !from.relays.is_empty() || !to.relays.is_empty();
            assert!(has_relay || self.namespace.is_some(), "relays cannot separate two proxies");
            drops.extend(to.relays.iter().map(|relay| (relay, &from.process, Flow::Requests)));
            drops.extend(from.relays.iter().map(|relay| (relay, &to.process, Flow::Replies)));
        }
        self.relays.lock().extend(drops.iter().map(|&(relay, ..)| relay.clone()));
        // Side by side, since each waits for a listing of its client's connections.
        thread::scope(|scope| {
            for (relay, client, flow) in drops {
                scope.spawn(move || relay.drop_packets(client, flow));
            }
        });
        cuts.extend(added);
        self.filter(&cuts);
    }

    fn remove(&self, is_healed: impl Fn(&Host, &Host) -> bool) {
        let mut cuts = self.cuts.lock();
        for (from, to) in cuts.extract_if(.., |(from, to)| is_healed(from, to)) {
            to.relays.iter().for_each(|relay| relay.pass_packets(&from.process, Flow::Requests));
            from.relays.iter().for_each(|relay| relay.pass_packets(&to.process, Flow::Replies));
        }
        self.filter(&cuts);
    }

    fn filter(&self, cuts: &[(Host, Host)]) {
        let Some(namespace) = &self.namespace else { return };
        let mut rules = Vec::new();
        for (from, to) in cuts {
            rules.extend(to.ports.iter().map(|&port| (from.group(), port, Flow::Requests)));
            rules.extend(from.ports.iter().map(|&port| (to.group(), port, Flow::Replies)));
        }
        namespace.drop_only(&rules);
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        MECHANISM.set(None);
        STARTED.set(0);
    }
}

fn pairs(from: &(impl Party + ?Sized), to: &(impl Party + ?Sized)) -> Vec<(Host, Host)> {
    let receivers = to.hosts();
    from.hosts().iter().flat_map(|from| receivers.iter().map(|to| (from.clone(), to.clone()))).collect()
}

/// A number for a process that starts in a network, and whether it must run with that as its group id.
pub(super) fn next_group() -> Option<(u32, bool)> {
    let mechanism = MECHANISM.get()?;
    let group = Namespace::GROUPS.start + STARTED.replace(STARTED.get() + 1);
    assert!(Namespace::GROUPS.contains(&group), "the network has too many servers");
    Some((group, mechanism == Mechanism::Namespace))
}

/// The port at which others reach a server. In a network of relays, the server listens on another.
pub(super) struct Endpoint {
    pub public: Port,
    relayed: Option<(Port, Arc<Relay>)>,
}

impl Endpoint {
    pub fn on(public: Port) -> Endpoint {
        let relayed = (MECHANISM.get() == Some(Mechanism::Relays)).then(|| {
            let hidden = Port::reserve();
            let relay = Relay::at(&public, &hidden.address());
            (hidden, Arc::new(relay))
        });
        Endpoint { public, relayed }
    }

    /// Where the server itself listens.
    pub fn bound(&self) -> &Port {
        self.relayed.as_ref().map_or(&self.public, |(hidden, _)| hidden)
    }

    pub fn relay(&self) -> Option<Arc<Relay>> {
        self.relayed.as_ref().map(|(_, relay)| relay.clone())
    }

    /// Has the relay refuse connections while the server is down, as the server's own port would.
    pub fn set_open(&self, is_open: bool) {
        match self.relay() {
            Some(relay) if is_open => relay.listen(),
            Some(relay) => relay.stop_listening(),
            None => {}
        }
    }
}
