use std::fs;

use crate::support::*;

fn tls_config(own: &Identity) -> String {
    format!("admin.tls.cert = {:?}\nadmin.tls.key = {:?}\n", own.cert, own.key)
}

/// The CLI over https, trusting `authority` and showing `identity`.
fn cli(keyway: &Keyway, authority: &Authority, identity: Option<&Identity>, verb: &str) -> Finished {
    let mut command = keyway_command();
    command.args([verb, "--admin", &format!("https://{}", keyway.admin_address())]);
    command.arg("--cacert").arg(authority.cert());
    if let Some(Identity { cert, key, .. }) = identity {
        command.arg("--cert").arg(cert).arg("--key").arg(key);
    }
    run(&mut command)
}

#[test]
fn the_api_is_served_over_tls_and_sighup_renews_the_certificate() {
    let (node, first, second) = (Node::start(), Authority::generate(), Authority::generate());
    let (own, renewed) = (first.issue(), second.issue());
    let keyway = Keyway::builder().shard("a", &node, &[]).config(tls_config(&own)).spawn();
    keyway.wait_for_log("serving");
    assert!(cli(&keyway, &first, None, "status").success().contains(&node.address()));
    assert!(!keyway.is_ready(), "plain HTTP is answered");
    assert!(cli(&keyway, &second, None, "health").stderr.contains("certificate"));

    // Half a renewal: the certificate is new and the key is not.
    fs::copy(&renewed.cert, &own.cert).unwrap();
    keyway.signal(Signal::HUP);
    keyway.wait_for_log("not reloaded");
    cli(&keyway, &first, None, "health").success();

    fs::copy(&renewed.key, &own.key).unwrap();
    keyway.signal(Signal::HUP);
    wait_until("the new certificate is shown", || cli(&keyway, &second, None, "health").code == Some(0));
}

#[test]
fn client_certificates_can_be_demanded_and_a_fleet_shows_its_own() {
    let (etcd, node, authority) = (Etcd::start(), Node::start(), Authority::generate());
    let (own, operator, stranger) = (authority.issue(), authority.issue(), Authority::generate().issue());
    let config = format!("admin.tls.client_ca = {:?}\nstate.etcd = [{:?}]", authority.cert(), etcd.url());
    let builder = Keyway::builder().shard("a", &node, &[]).config(tls_config(&own)).config(config);
    let proxies = [builder.spawn(), builder.spawn()];
    proxies.iter().for_each(|proxy| proxy.wait_for_log("serving"));
    for proxy in &proxies {
        assert_eq!(cli(proxy, &authority, None, "health").code, Some(1));
        assert_eq!(cli(proxy, &authority, Some(&stranger), "health").code, Some(1));
        // One of the two is not the leader.
        cli(proxy, &authority, Some(&operator), "freeze").success();
    }
}
