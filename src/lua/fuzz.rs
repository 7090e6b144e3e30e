//! The interpreter's parsers, in the caller's own process.

use std::cell::RefCell;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use super::child::Proxy;
use super::vm::Vm;
use super::{Channel, Run, Valkey, frame, proof, shebang};
use crate::resp::{Protocol, ReplyScanner};

const DECODE: &[u8] = b"local text, format = ARGV[1], ARGV[1]:sub(1, 8):gsub('%d%d+', '9')
    local is_json, json = pcall(cjson.decode, text)
    local is_packed, packed = pcall(cmsgpack.unpack, text)
    return {{pcall(cjson.encode, json)}, {pcall(cmsgpack.pack, packed)}, {pcall(struct.unpack, format, text)}, json,
        {pcall(struct.pack, format, 1, -2.5, text, 3)}, {pcall(cmsgpack.unpack_limit, text, 2, 1)}, packed}";
const ECHO: &[u8] = b"redis.setresp(3) return redis.pcall('get', 'a')";

thread_local! {
    /// With the proxy's end of its socket.
    static VM: RefCell<(Vm, UnixStream)> = {
        let (socket, proxy) = UnixStream::pair().expect("no socket");
        RefCell::new((Vm::new(Rc::new(Proxy::new(socket))).expect("no interpreter"), proxy))
    };
}

pub fn fuzz(data: &[u8]) {
    let mut channel = Channel::default();
    channel.reply(b"");
    channel.wrote(frame::HEADER);
    let _ = (channel.receive(data), Run::decode(data));

    VM.with_borrow_mut(|(vm, proxy)| {
        if shebang::read(data, Valkey(0)).is_ok() && vm.compiles(data) {
            let _ = (proof::prove(data, None), proof::prove(data, Some(b"f")));
        }
        run(vm, b"decode", DECODE, data);
        // The socket holds this much without a reader.
        if let Ok(Some(len @ ..4096)) = ReplyScanner::default().scan(data) {
            let mut reply = Vec::new();
            frame::append(&mut reply, frame::REPLY, 0, |out| out.extend_from_slice(&data[..len]));
            proxy.write_all(&reply).expect("no socket");
            run(vm, b"echo", ECHO, b"");
            assert!(proxy.read(&mut [0; 256]).is_ok_and(|len| len > frame::HEADER));
        }
    });
}

fn run(vm: &mut Vm, sha: &[u8], source: &[u8], argument: &[u8]) {
    let reply = vm.run(&Run {
        sha,
        source,
        function: None,
        keys: Vec::new(),
        args: vec![argument],
        protocol: if argument.len().is_multiple_of(2) { Protocol::Resp3 } else { Protocol::Resp2 },
        read_only: true,
        seed: 0,
        version: 0,
        valkey: Valkey(0),
    });
    assert_eq!(ReplyScanner::default().scan(&reply), Ok(Some(reply.len())));
}
