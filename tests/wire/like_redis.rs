//! Takes the right answers from a plain server, so that a test only has to ask the questions.

use crate::support::*;

/// Holds each conversation with a plain server and with `site`, in both protocols, and compares.
///
/// A conversation is one pipeline on empty databases, with ` | ` between its requests.
#[track_caller]
pub fn assert_like_redis(site: &Deployment, conversations: &[&str]) {
    let plain = Node::start();
    let mut differences = Vec::new();
    for (conversation, protocol) in conversations.iter().flat_map(|text| [(text, 2), (text, 3)]) {
        let [expected, got] = [plain.address(), site.keyway.address()].map(|address| {
            let mut client = Client::connect(&address);
            client.ok("FLUSHALL");
            client.ok(cmd!["HELLO", protocol]);
            client.send_all(conversation.split(" | ").chain(["QUIT"]));
            client.replies_until_closed()
        });
        if got != expected {
            differences
                .push(format!("RESP{protocol}: {conversation}\n  redis: {expected:?}\n keyway: {got:?}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
