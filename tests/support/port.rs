//! Loopback ports that stay reserved while nothing listens on them.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

/// Below the ports that Linux and macOS give to outgoing connections, which would take ours.
const CANDIDATES: Range<u16> = 12_000..32_000;

/// A TCP port that no other test, in any process, gets until this is dropped.
///
/// The reservation is the UDP port of the same number: it outlasts a restart of the server and
/// ends with the test's process, however that ends.
#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    _reservation: UdpSocket,
}

impl Port {
    pub fn reserve() -> Port {
        let reserve = |_| {
            let address = SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(CANDIDATES)));
            let reservation = UdpSocket::bind(address).ok()?;
            // Bound but never listening, so that a copy inherited by a fork blocks nobody.
            let probe = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).ok()?;
            probe.set_reuse_address(true).ok()?;
            probe.bind(&address.into()).ok()?;
            Some(Port { address, _reservation: reservation })
        };
        CANDIDATES.into_iter().find_map(reserve).expect("no loopback port is free")
    }

    pub fn number(&self) -> u16 {
        self.address.port()
    }

    /// `127.0.0.1:port`
    pub fn address(&self) -> String {
        self.address.to_string()
    }
}
