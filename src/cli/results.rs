//! What operations and dry runs come to, as text.

use anyhow::Result;
use serde_json::Value;

use super::client::read;
use super::output::{one_line, word};
use super::pins;
use crate::control::advise::Advice;
use crate::control::api::Operation;

/// Comments wrap here, so that the advice reads well in a terminal and in a file.
const WIDTH: usize = 100;

pub fn outcome(operation: &Operation) -> Result<String> {
    let headline =
        format!("operation {} {}: {}", operation.id, word(&operation.state), one_line(&operation.summary));
    Ok(match (operation.kind.as_str(), &operation.result) {
        ("advice", Some(result)) => advice(&read(result)?),
        (_, Some(result)) => format!("{headline}\n{result:#}"),
        (_, None) => headline,
    })
}

pub fn plan(plan: Value) -> String {
    format!("{plan:#}")
}

/// TOML that `keyway placement --pins` reads, with the reasons as comments.
fn advice(advice: &Advice) -> String {
    let findings = advice.findings.iter().map(|finding| &finding.message);
    let next = advice
        .changed
        .then(|| "`keyway placement --pins FILE` reads this text and applies the pins.".to_owned());
    let paragraphs = [&advice.summary].into_iter().chain(findings).chain(&advice.notes).chain(&next);
    let comments: Vec<_> = paragraphs.map(|paragraph| comment(paragraph)).collect();
    let tables = if advice.pins.is_empty() { "\npin = []".to_owned() } else { pins::write(&advice.pins) };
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
