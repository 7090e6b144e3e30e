//! The results of operations and dry runs, as text.

use anyhow::Result;

use super::client::read;
use super::output::{bytes, count, one_line, several, word};
use super::pin_file;
use super::table::Table;
use crate::control::advise::Advice;
use crate::control::api::Operation;
use crate::control::migrate::{Findings, Plan};

/// Comments wrap here, so that the advice reads well in a terminal and in a file.
const WIDTH: usize = 100;

pub fn outcome(operation: &Operation) -> Result<String> {
    let headline =
        format!("operation {} {}: {}", operation.id, word(&operation.state), one_line(&operation.summary));
    Ok(match (operation.kind.as_str(), &operation.result) {
        ("advice", Some(result)) => advice(&read(result)?),
        ("audit", Some(result)) => audit(read(result)?),
        (_, Some(result)) => {
            let fields = result.as_object().into_iter().flatten().map(|(name, value)| {
                let text = value.as_str().map(one_line).or(value.as_u64().map(count));
                format!("\n{}: {}", name.replace('_', " "), text.unwrap_or(value.to_string()))
            });
            headline + &fields.collect::<String>()
        }
        (_, None) => headline,
    })
}

pub fn plan(plan: Plan) -> String {
    let percent = |share: f64| format!("{:.1}%", share * 100.0);
    let slots = |number: usize| if number == 0 { "-".to_owned() } else { count(number as u64) };
    let amount = format!(
        "{}{} ({}, {} of all) would move",
        if plan.exact { "" } else { "about " },
        several(plan.keys, "key"),
        bytes(plan.bytes),
        percent(plan.moved),
    );
    let mut sections = vec![format!("{}: {amount}\n", one_line(&plan.summary))];
    let force = plan.needs_force.then(|| "it needs --force".to_owned());
    let warnings =
        plan.warnings.iter().chain(&force).map(|warning| format!("WARNING: {}\n", one_line(warning)));
    sections.extend(Some(warnings.collect::<String>()).filter(|warnings| !warnings.is_empty()));
    if !plan.pins.is_empty() {
        let shard = |name: Option<String>| name.unwrap_or("-".to_owned());
        let rows =
            plan.pins.into_iter().map(|pin| [pin.name, word(&pin.change), shard(pin.from), shard(pin.to)]);
        sections.push(Table::new(["PIN", "CHANGE", "FROM", "TO"], rows).to_string());
    }
    if plan.shards.iter().any(|shard| shard.load.is_some()) {
        let share = |load: Option<f64>| load.map(percent).unwrap_or_default();
        let rows =
            plan.shards.iter().map(|shard| [shard.name.clone(), share(shard.load_before), share(shard.load)]);
        sections.push(Table::new(["COMMAND TIME", ">NOW", ">AFTERWARDS"], rows).to_string());
    }
    if !plan.moves.is_empty() {
        let rows = (plan.moves.into_iter())
            .map(|step| [step.from, step.to, slots(step.slots.len()), count(step.keys), bytes(step.bytes)]);
        sections.push(Table::new(["FROM", "TO", ">SLOTS", ">KEYS", ">SIZE"], rows).to_string());
    }
    sections.extend(plan.notes.iter().map(|note| one_line(note) + "\n"));
    if plan.shards.is_empty() {
        return sections.join("\n");
    }
    let shards = plan.shards.into_iter().map(|shard| {
        [shard.name, shard.weight.to_string(), slots(shard.slots), count(shard.keys), bytes(shard.bytes)]
    });
    sections.push(Table::new(["AFTERWARDS", ">WEIGHT", ">SLOTS", ">KEYS", ">SIZE"], shards).to_string());
    let algorithms = plan.algorithms.into_iter().map(|other| {
        let excess = format!("+{}", percent(other.imbalance - 1.0));
        [word(&other.algorithm), percent(other.moved), excess, percent(other.moved_by_next_shard)]
    });
    let headings = ["ALGORITHM", ">MOVES NOW", ">FULLEST SHARD", ">MOVES WITH THE NEXT SHARD"];
    sections.push(Table::new(headings, algorithms).to_string());
    sections.join("\n")
}

fn audit(Findings { scanned, misplaced, shards, examples }: Findings) -> String {
    let verdict = format!("{} among {} scanned\n", several(misplaced, "misplaced key"), count(scanned));
    let shards = shards.into_iter().map(|shard| [shard.name, count(shard.scanned), count(shard.misplaced)]);
    let mut sections = vec![verdict, Table::new(["SHARD", ">SCANNED", ">MISPLACED"], shards).to_string()];
    if !examples.is_empty() {
        let rows =
            examples.into_iter().map(|stray| [stray.shard, stray.owner, stray.db.to_string(), stray.key]);
        sections.push(Table::new(["FOUND ON", "BELONGS ON", ">DB", "KEY"], rows).to_string());
    }
    sections.join("\n")
}

/// TOML that `keyway placement --pins` reads, with the reasons as comments.
fn advice(advice: &Advice) -> String {
    let findings = advice.findings.iter().map(|finding| &finding.message);
    let paragraphs = [&advice.summary].into_iter().chain(findings).chain(&advice.notes);
    let mut comments: Vec<_> = paragraphs.map(|paragraph| comment(paragraph)).collect();
    // A command stays on one line, to be copied.
    comments.extend(
        advice.ranking.iter().map(|pin| format!("{}#   {}\n", comment(&pin.message), one_line(&pin.command))),
    );
    let whole = "Each command above adds one pin and leaves the others. Below is the whole list, with the pins in force: \
                 `keyway placement --pins FILE` reads this text and applies it.";
    comments.extend(advice.changed.then(|| comment(whole)));
    let tables = if advice.pins.is_empty() { "\npin = []".to_owned() } else { pin_file::write(&advice.pins) };
    comments.join("#\n") + &tables
}

fn comment(paragraph: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in one_line(paragraph).split(' ') {
        match lines.last_mut().filter(|line| line.len() + 1 + word.len() <= WIDTH) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(format!("# {word}")),
        }
    }
    lines.join("\n") + "\n"
}
