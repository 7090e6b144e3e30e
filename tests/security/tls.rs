//! TLS toward clients and toward nodes.

use std::sync::Arc;
use std::{fs, io};

use rustls::ClientConfig;

use crate::support::*;

fn serving(identity: &Identity) -> String {
    format!("clients.tls.cert = {:?}\nclients.tls.key = {:?}\n", identity.cert, identity.key)
}

/// A connection that has been answered once, so both sides have accepted the handshake.
fn connect(keyway: &Keyway, config: &Arc<ClientConfig>) -> io::Result<Client> {
    let mut client = Client::try_connect_tls(&keyway.address(), config)?;
    assert_eq!(client.try_call("PING")?, "PONG");
    Ok(client)
}

/// A node that keyway is to reach only through its TLS port.
struct TlsNode {
    node: Node,
    port: Port,
}

impl TlsNode {
    fn start(identity: &Identity, clients: &Authority) -> TlsNode {
        let port = Port::reserve();
        TlsNode { node: Node::builder().tls(&port, identity, clients).start(), port }
    }

    fn keyway(&self, trusted: &Authority, identity: Option<&Identity>) -> KeywayBuilder {
        let shown = |Identity { cert, key, .. }: &Identity| format!("cert = {cert:?}\nkey = {key:?}");
        let tls =
            format!("[backend.tls]\nca = {:?}\n{}", trusted.cert(), identity.map(shown).unwrap_or_default());
        Keyway::builder().shard_at("a", &self.port.address(), &[]).config(tls)
    }
}

#[test]
fn every_kind_of_traffic_passes_with_tls_on_both_sides() {
    let authority = Authority::generate();
    let identity = authority.issue();
    let backend = TlsNode::start(&identity, &authority);
    let keyway = backend.keyway(&authority, Some(&identity)).config(serving(&identity)).start();
    let config = authority.client_config(None);
    let [mut client, mut subscriber, mut waiter] = [(); 3].map(|()| connect(&keyway, &config).unwrap());

    // Around the size of a TLS record, and far beyond the buffers of rustls and of the kernel.
    for length in (16_330..16_400).chain([0, 65_536, 100_000, 20_000_000]) {
        let value = "v".repeat(length);
        assert_eq!(
            client.pipeline([cmd!["SET", "k", value], cmd!["GET", "k"]]),
            ["OK", &value],
            "{length} bytes"
        );
    }
    assert_eq!(client.pipeline(vec!["INCR n"; 50_000]), (1..=50_000).collect::<Vec<i64>>());
    subscriber.ok("SUBSCRIBE news");
    waiter.send("BLPOP list 0");
    assert_eq!(
        client.pipeline(["WATCH n", "MULTI", "RPUSH list item", "PUBLISH news hello", "EXEC"])[4],
        [1, 1]
    );
    assert_eq!(waiter.reply(), ["list", "item"]);
    assert_eq!(subscriber.reply()[2], "hello");

    client.send_all(["GET k", "QUIT"]);
    assert_eq!(client.replies_until_closed().len(), 2);
    assert_eq!(backend.node.call("GET n"), "50000");
}

#[test]
fn tls_records_may_arrive_byte_by_byte() {
    let authority = Authority::generate();
    let identity = authority.issue();
    let site = Deployment::start(1, 0, &serving(&identity));
    let relay = Relay::to(&site.keyway.address());
    relay.slice(1);
    let mut client = Client::try_connect_tls(&relay.address(), &authority.client_config(None)).unwrap();
    assert_eq!(client.pipeline(["SET k v", "GET k"]), ["OK", "v"]);
}

#[test]
fn plain_and_stalled_clients_get_nothing_from_a_tls_port_and_delay_nobody() {
    let authority = Authority::generate();
    let identity = authority.issue();
    let site = Deployment::start(1, 0, &format!("workers = 1\n{}", serving(&identity)));
    let mut stalled = site.client();
    stalled.send_bytes(b"\x16\x03\x01\x02\x00\x01");

    let mut plain = site.client();
    plain.send("SET k v");
    let mut answer = Vec::new();
    let _ = io::Read::read_to_end(&mut plain, &mut answer);
    assert!(!answer.starts_with(b"+"));
    assert!(connect(&site.keyway, &authority.client_config(None)).unwrap().call("GET k").is_nil());
}

#[test]
fn with_a_client_authority_only_its_certificates_are_admitted() {
    let (servers, clients) = (Authority::generate(), Authority::generate());
    let identity = servers.issue();
    let site = Deployment::start(
        1,
        0,
        &format!("{}clients.tls.client_ca = {:?}", serving(&identity), clients.cert()),
    );
    assert!(connect(&site.keyway, &servers.client_config(None)).is_err());
    assert!(connect(&site.keyway, &servers.client_config(Some(&servers.issue()))).is_err());
    connect(&site.keyway, &servers.client_config(Some(&clients.issue()))).unwrap().ok("SET k v");
}

#[test]
fn sighup_loads_renewed_files_and_keeps_the_old_ones_if_they_are_bad() {
    let (old, new) = (Authority::generate(), Authority::generate());
    let (files, renewed) = (old.issue(), new.issue());
    let site = Deployment::start(1, 0, &serving(&files));
    let mut early = connect(&site.keyway, &old.client_config(None)).unwrap();

    // Half of a renewal: the certificate no longer fits the key.
    fs::copy(&renewed.cert, &files.cert).unwrap();
    site.keyway.signal(Signal::HUP);
    site.keyway.wait_for_log(files.cert.to_str().unwrap());
    assert!(connect(&site.keyway, &old.client_config(None)).is_ok());

    fs::copy(&renewed.key, &files.key).unwrap();
    site.keyway.signal(Signal::HUP);
    wait_until("the new certificate is shown", || connect(&site.keyway, &new.client_config(None)).is_ok());
    wait_until("the old one is not", || connect(&site.keyway, &old.client_config(None)).is_err());
    assert_eq!(early.call("PING"), "PONG");
}

#[test]
fn sighup_renews_the_certificate_that_nodes_are_shown() {
    let (old, new) = (Authority::generate(), Authority::generate());
    let (of_node, files, renewed) = (old.issue(), old.issue(), new.issue());
    let backend = TlsNode::start(&of_node, &old);
    let keyway = backend.keyway(&old, Some(&files)).start();
    let mut client = keyway.client();
    client.ok("SET k v");

    fs::copy(&renewed.cert, &files.cert).unwrap();
    fs::copy(&renewed.key, &files.key).unwrap();
    keyway.signal(Signal::HUP);
    backend.node.call(["CONFIG", "SET", "tls-ca-cert-file", new.cert().to_str().unwrap()]);
    backend.node.call("CLIENT KILL TYPE normal");
    wait_until("new links are accepted", || client.call("GET k") == "v");
}

#[test]
fn a_node_that_cannot_prove_its_name_is_sent_nothing() {
    let (trusted, other) = (Authority::generate(), Authority::generate());
    let (honest, of_keyway) = (trusted.issue(), trusted.issue());
    for impostor in [other.issue(), trusted.issue_for(&["elsewhere.invalid"])] {
        let backend = TlsNode::start(&honest, &trusted);
        let keyway = backend.keyway(&trusted, Some(&of_keyway)).config("failover.hold = '300ms'").start();
        let (cert, key) = (impostor.cert.to_str().unwrap(), impostor.key.to_str().unwrap());
        backend.node.call(["CONFIG", "SET", "tls-cert-file", cert, "tls-key-file", key]);
        // A resumed session would rightly skip the certificate.
        backend.node.call("CONFIG SET tls-session-caching no");
        backend.node.call("CLIENT KILL TYPE normal");
        assert!(keyway.client().call("SET k v").is_error());
        assert_eq!(backend.node.call("DBSIZE"), 0);
        keyway.wait_for_log("certificate");
    }
}

#[test]
fn server_name_replaces_the_host_in_the_check_of_a_node() {
    let authority = Authority::generate();
    let identity = authority.issue_for(&["redis.invalid"]);
    let backend = TlsNode::start(&identity, &authority);
    let builder = backend.keyway(&authority, Some(&identity));
    let keyway = builder.config("backend.tls.server_name = 'redis.invalid'").start();
    assert_eq!(keyway.client().call("INCR n"), 1);
}
