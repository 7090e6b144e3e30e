//! What a long list of pins costs each request.

use crate::contestant::Contestant;
use crate::cpu::CpuTable;
use crate::load::{MGET_20, PIPELINE_128, UNPIPELINED};
use crate::settings::Settings;

/// The most that the pins may cost, as a ratio to none.
const TO_NONE: f64 = 2.0;

pub fn run(settings: &Settings) {
    let none = Contestant::keyway("no pins", "");
    // The keys end in digits, so each matches one of the second list.
    for (outcome, pattern) in [("match no key", "*:tenant#:*"), ("match every key", "*#")] {
        let pin =
            |n| format!("[[pin]]\nname = 'p{n}'\nkeys = ['{}']\n", pattern.replace('#', &format!("{n:03}")));
        let pinned = Contestant::keyway("1,000 pins", &(0..1000).map(pin).collect::<String>());
        let title = format!("1,000 pins with leading wildcards that {outcome}");
        let table = CpuTable::start(&title, "1,000 pins", settings);
        for workload in [UNPIPELINED, PIPELINE_128, MGET_20] {
            table.compare(&workload, &[&pinned, &none], &[TO_NONE]);
        }
    }
}
