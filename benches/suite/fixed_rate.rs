//! `GET`s at a fixed rate. Each one's latency counts from when it was due, since a closed loop hides stalls.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use crate::contestant::Contestant;
use crate::data;
use crate::load::{Sample, UNPIPELINED};
use crate::machine::{as_load, cpu_time};

pub const RATE: u32 = 10_000;
const CONNECTIONS: usize = 10;

/// The keys of [`UNPIPELINED`] must have values of its size.
pub fn run(contestant: &Contestant, length: Duration) -> Sample {
    UNPIPELINED.prepare(contestant);
    let (count, keys) = (
        ((length * RATE).as_secs() as usize).max(CONNECTIONS),
        Vec::from_iter(data::keys("key", UNPIPELINED.keys)),
    );
    let reply_size = format!("${}\r\n\r\n", UNPIPELINED.value_size).len() + UNPIPELINED.value_size;
    let connect = |_| {
        let socket = TcpStream::connect(&contestant.address).unwrap();
        socket.set_nodelay(true).and(socket.set_read_timeout(Some(Duration::from_secs(10)))).unwrap();
        socket
    };
    let sockets: Vec<_> = (0..CONNECTIONS).map(connect).collect();
    // Time for the threads to start.
    let (start, cpu) = (Instant::now() + Duration::from_millis(200), cpu_time(contestant.process()));
    let due = |number: usize| start + Duration::from_secs(number as u64) / RATE;

    let send = || {
        for (number, key) in keys.iter().cycle().take(count).enumerate() {
            thread::sleep(due(number).saturating_duration_since(Instant::now()));
            let request = format!("*2\r\n$3\r\nGET\r\n${}\r\n{key}\r\n", key.len());
            (&sockets[number % CONNECTIONS]).write_all(request.as_bytes()).unwrap();
        }
    };
    let receive = |connection: usize| {
        let mut reply = vec![0; reply_size];
        let latency = |number| {
            (&sockets[connection]).read_exact(&mut reply).unwrap();
            assert!(reply.starts_with(b"$") && reply.ends_with(b"\r\n"), "{}", reply.escape_ascii());
            due(number).elapsed()
        };
        Vec::from_iter((connection..count).step_by(CONNECTIONS).map(latency))
    };
    let mut latencies: Vec<_> = as_load(|| {
        thread::scope(|scope| {
            scope.spawn(send);
            let receivers =
                Vec::from_iter((0..CONNECTIONS).map(|connection| scope.spawn(move || receive(connection))));
            receivers.into_iter().flat_map(|receiver| receiver.join().unwrap()).collect()
        })
    });
    let (time, cpu) = (start.elapsed(), cpu_time(contestant.process()) - cpu);
    latencies.sort_unstable();
    let percentile = |percent: usize| latencies[count * percent / 100].as_secs_f64() * 1e3;
    Sample {
        cpu: cpu.as_secs_f64() * 1e6 / count as f64,
        requests_per_second: count as f64 / time.as_secs_f64(),
        p50_ms: percentile(50),
        p99_ms: percentile(99),
    }
}
