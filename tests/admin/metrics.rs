use crate::support::*;

/// The errors that the error-rate alert looks at.
fn alerting_errors(keyway: &Keyway) -> f64 {
    keyway.metric("keyway_errors_total", &[]) - keyway.metric("keyway_errors_total", &[("kind", "command")])
}

#[test]
fn the_handshakes_of_client_libraries_do_not_count_toward_the_error_rate() {
    let site = Deployment::start(1, 0, "[[clients.user]]\nname = 'app'\npassword = 'pw'\ndeny = ['client']");
    let mut client = site.client();
    client.call("HELLO 3 AUTH app pw");
    for (request, refusal) in [
        ("CLIENT MAINT_NOTIFICATIONS ON moving-endpoint-type internal-ip", "ERR unknown subcommand"),
        ("client maint_notifications on", "ERR unknown subcommand"),
        ("CLIENT SETINFO LIB-NAME redis-py", "NOPERM"),
        ("CLIENT CAPA redirect", "NOPERM"),
        ("HELLO 4", "NOPROTO"),
    ] {
        let reply = format!("{:?}", client.call(request));
        assert!(reply.contains(refusal), "{request}: {reply}");
    }
    assert_eq!(alerting_errors(&site.keyway), 0.0);

    client.pipeline(["CLIENT LIST", "CONFIG NOSUCH", "NOSUCH", "HELLO 3 AUTH app wrong"]);
    assert_eq!(alerting_errors(&site.keyway), 4.0);
}
