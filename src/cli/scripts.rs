//! `keyway scripts`: the table of the scripts that run in keyway, and the pins that would keep them on a node.

use super::output::{count, one_line};
use super::table::Table;
use crate::hub::ScriptUsage;

pub fn describe(scripts: Vec<ScriptUsage>) -> String {
    if scripts.is_empty() {
        return "no script has run in keyway".to_owned();
    }
    let mut pins: Vec<&str> = Vec::new();
    let mut rows = Vec::new();
    for ScriptUsage { name, reason, runs, calls, seconds, pin, .. } in &scripts {
        pins.extend(pin.as_deref().filter(|pin| !pins.contains(pin)));
        let number = pins.iter().position(|known| Some(*known) == pin.as_deref());
        let each = |total: f64| total / (*runs).max(1) as f64;
        rows.push([
            name.clone(),
            count(*runs),
            format!("{:.1}", each(*calls as f64)),
            format!("{:.2}", each(seconds * 1000.0)),
            format!("{seconds:.1}"),
            number.map_or("-".to_owned(), |at| (at + 1).to_string()),
            reason.clone(),
        ]);
    }
    let table = Table::new(["SCRIPT", ">RUNS", ">CALLS/RUN", ">MS/RUN", ">SECONDS", ">PIN", "WHY"], rows);
    let pins = pins.iter().zip(1..).map(|(pin, number)| format!("\npin {number}: {}", one_line(pin)));
    table.to_string() + &pins.collect::<String>()
}
