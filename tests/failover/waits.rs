//! `WAIT` and `WAITAOF` vouch for no more than the nodes have.

use crate::site::*;
use crate::support::*;

const AS_KEYWAY: &str = "backend = { username = \"keyway\", password = \"pw\" }";
const NO_FAILOVER: &str = "workers = 1\nfailover.down_after = '10m'";

fn assert_wait_needs_no_channel(server: Server) {
    let node = Node::builder().server(server).config("user keyway on >pw ~* resetchannels +@all");
    let site =
        ready(Deployment::over(Shard::start_many(1, 1, &node), &format!("{AS_KEYWAY}\n{NO_FAILOVER}")));
    let mut client = site.client();
    assert_eq!(client.pipeline(["SET k 1", "WAIT 1 0"])[1], 1);
    pair(&site).1.freeze();
    assert_eq!(client.pipeline(["SET k 2", "WAIT 1 100"])[1], 0);
    assert_eq!(client.call("KEYS *"), ["k"]);
}

#[test]
fn wait_works_for_a_user_without_channels() {
    assert_wait_needs_no_channel(Server::UnderTest);
}

#[test]
fn a_wait_for_more_replicas_covers_the_shards_that_an_earlier_one_did() {
    let site = ready(Deployment::start(2, 2, NO_FAILOVER));
    let (near, far) = (site.keyway.key_on("a", "k"), site.keyway.key_on("b", "k"));
    let mut client = site.client();
    site.shard("a").replicas[0].freeze();
    assert_eq!(client.pipeline([cmd!["SET", near, 1], cmd!["WAIT", 1, 0]])[1], 1);
    assert!(client.pipeline([cmd!["SET", far, 1], cmd!["WAIT", 2, 300]])[1].int() < 2);
}

mod mixed_servers {
    use super::*;

    fn logging(more: &str) -> NodeBuilder {
        Node::builder().server(Server::Redis8).config(format!("appendonly yes\n{more}"))
    }

    fn counts(reply: &Reply) -> [i64; 2] {
        [reply[0].int(), reply[1].int()]
    }

    #[test]
    fn wait_works_for_a_user_without_channels() {
        assert_wait_needs_no_channel(Server::Redis8);
    }

    #[test]
    fn wait_in_a_transaction_counts_only_replicas_that_have_the_writes_on_every_shard() {
        let shards = Shard::start_many(2, 1, &Node::builder().server(Server::Redis8));
        let site = ready(Deployment::over(shards, NO_FAILOVER));
        let (near, far) = (site.keyway.key_on("a", "k"), site.keyway.key_on("b", "k"));
        let count = |client: &mut Client| {
            client.pipeline([cmd!["MULTI"], cmd!["GET", near], cmd!["WAIT", 0, 0], cmd!["EXEC"]])[3][1].int()
        };
        let mut client = site.client();
        assert_eq!(count(&mut client), 1);
        site.shard("b").replicas[0].freeze();
        client.ok(["SET", &far, "1"]);
        assert_eq!(count(&mut client), 0);
        site.shard("b").replicas[0].thaw();
        assert_eq!(client.call("WAIT 1 0"), 1);
        assert_eq!(count(&mut client), 1);
    }

    #[test]
    fn waitaof_gives_the_nodes_own_answer() {
        for (fsync, replicas, expected) in [("no", 0, 0), ("no", 1, 0), ("always", 0, 1), ("always", 1, 1)] {
            let node = logging(&format!("appendfsync {fsync}\nnotify-keyspace-events EA"));
            let site = ready(Deployment::over(Shard::start_many(1, replicas, &node), ""));
            let mut subscriber = site.client();
            subscriber.call("SUBSCRIBE __keyevent@0__:set");
            let timeout = if expected == 1 { 0 } else { 200 };
            for mut client in [site.shards[0].master.client(), site.client()] {
                let replies =
                    client.pipeline([cmd!["SET", "k", 1], cmd!["RESET"], cmd!["WAITAOF", 1, 0, timeout]]);
                assert_eq!(counts(&replies[2])[0], expected, "appendfsync {fsync}, {replicas} replicas");
            }
            site.client().ok("SET last 1");
            let heard = subscriber.replies(3);
            assert!(heard[0][2] == "k" && heard[1][2] == "k" && heard[2][2] == "last", "{heard:?}");
            assert_eq!(site.client().call("DBSIZE"), 2);
        }
    }

    #[test]
    fn waitaof_fails_where_it_cannot_be_made_to_cover_the_writes() {
        let node = logging("appendfsync no\nuser keyway on >pw ~app:* &* +@all");
        let site = Deployment::over(Shard::start_many(1, 0, &node), AS_KEYWAY);
        let mut client = site.client();
        assert_eq!(counts(&client.call("WAITAOF 1 0 0")), [1, 0]);
        client.ok("SET app:k 1");
        client.fails("WAITAOF 1 0 0", "must set the key __keyway__:wait");
        assert_eq!(client.call("GET app:k"), "1");
    }
}
