//! The interpreter's parsers, in the caller's own process.

use std::cell::RefCell;
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use super::child::Proxy;
use super::vm::Vm;
use super::{Run, proof, shebang};
use crate::resp::{Protocol, ReplyScanner};

const DECODE: &[u8] = b"local text, format = ARGV[1], ARGV[1]:sub(1, 8):gsub('%d%d+', '9')
    local is_json, json = pcall(cjson.decode, text)
    local is_packed, packed = pcall(cmsgpack.unpack, text)
    return {{pcall(cjson.encode, json)}, {pcall(cmsgpack.pack, packed)}, {pcall(struct.unpack, format, text)}, json}";

thread_local! {
    static VM: RefCell<Vm> = {
        let (socket, _) = UnixStream::pair().expect("no socket");
        RefCell::new(Vm::new(Rc::new(Proxy::new(socket))).expect("no interpreter"))
    };
}

pub fn fuzz(data: &[u8]) {
    VM.with_borrow_mut(|vm| {
        if shebang::read(data).is_ok() && vm.compiles(data) {
            let _ = (proof::prove(data, None), proof::prove(data, Some(b"f")));
        }
        let reply = vm.run(&Run {
            sha: b"decode",
            source: DECODE,
            function: None,
            keys: Vec::new(),
            args: vec![data],
            protocol: Protocol::Resp3,
            read_only: true,
            seed: 0,
            version: 0,
        });
        assert_eq!(ReplyScanner::default().scan(&reply), Ok(Some(reply.len())));
    });
}
