use crate::support::{Keyway, Node};
use crate::{SHARD, check, check_bytes};

#[test]
fn files_saved_on_windows_are_read_and_their_lines_counted() {
    let encodings = |text: String| {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), text.into_bytes()]
    };
    for bytes in encodings(format!("workers = 2 # größer{SHARD}")) {
        check_bytes(bytes).success();
    }
    for bytes in encodings(format!("# größer\n\nworkers = 0{SHARD}")) {
        assert!(check_bytes(bytes).stderr.contains("line 3: `workers`"));
    }
}

#[test]
fn what_is_allowed_but_unwise_gets_a_warning() {
    for (settings, warning) in [
        ("placement = { algorithm = 'ketama', hash = 'crc32' }", "one shard"),
        ("placement.hash = 'md5'", "no effect"),
        ("clients.deny = ['KEYS', 'FLUSHAL']", "`flushall`?"),
    ] {
        let result = check(settings);
        assert!(result.code == Some(0) && result.stderr.contains(warning), "{result:?}");
    }
}

#[test]
fn a_url_from_the_environment_logs_in_and_selects_its_database() {
    let node = Node::builder().password("p@ss").start();
    let keyway = Keyway::builder()
        .shard_at("a", "${REDIS_URL}", &[])
        .env("REDIS_URL", &format!("redis://:p%40ss@{}/3", node.address()))
        .start();
    keyway.client().ok("SET k v");
    assert_eq!(node.client().pipeline(["SELECT 3", "GET k"])[1], "v");
    assert_eq!(keyway.master_of("a"), node.address());
}
