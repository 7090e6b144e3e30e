//! Follows an operation to its end, with its progress on stderr and its result on stdout.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use super::client::{Client, Refusal, read};
use super::output::{self, count, one_line};
use super::results;
use crate::control::api::{Operation, OperationState, Progress};

/// Most operations that move no data end within a few polls, so the first ones come quickly.
const FIRST_POLL: Duration = Duration::from_millis(20);
const SLOWEST_POLL: Duration = Duration::from_millis(250);
/// Operations outlive a restart of the proxy, so polling goes on through an outage this long.
const OUTAGE: Duration = Duration::from_secs(30);
/// Between two lines of progress where stderr is not a terminal.
const LINE_INTERVAL: Duration = Duration::from_secs(5);
const BAR_STEPS: u64 = 1000;

#[derive(Args, Default)]
pub struct Waiting {
    /// Return at once; `keyway wait` follows the operation later
    #[arg(long, alias = "detach")]
    no_wait: bool,
}

impl Waiting {
    /// Follows the operation that the API answered with. Fails unless it is done.
    pub async fn finish(&self, client: &Client, answer: Value) -> Result<()> {
        succeeded(&self.conclude(client, answer).await?)
    }

    /// Follows the operation that the API answered with, and prints how it ended.
    pub async fn conclude(&self, client: &Client, answer: Value) -> Result<Operation> {
        let answer = if self.no_wait { answer } else { follow(client, answer).await? };
        let operation: Operation = read(&answer)?;
        if client.prints_json {
            output::print_json(&answer)?;
        } else if operation.state != OperationState::Failed {
            output::print(results::outcome(&operation)?)?;
        }
        Ok(operation)
    }
}

/// Fails for an operation that failed or was cancelled.
pub fn succeeded(Operation { id, state, error, .. }: &Operation) -> Result<()> {
    match state {
        OperationState::Running | OperationState::Done => Ok(()),
        OperationState::Cancelled => bail!("operation {id} was cancelled"),
        OperationState::Failed => {
            bail!("operation {id} failed: {}", one_line(error.as_deref().unwrap_or_default()))
        }
    }
}

/// Shows the progress of the operation in `answer`, and returns it as it ended.
pub async fn follow(client: &Client, answer: Value) -> Result<Value> {
    let operation: Operation = read(&answer)?;
    if !operation.is_running() {
        return Ok(answer);
    }
    let (id, summary) = (operation.id, one_line(&operation.summary));
    output::note(format!(
        "operation {id}: {summary} (Ctrl-C leaves it running; `keyway cancel {id}` stops it)"
    ));
    track(client, answer).await
}

/// As [`follow`], without its first line.
pub async fn track(client: &Client, mut answer: Value) -> Result<Value> {
    let mut operation: Operation = read(&answer)?;
    let id = operation.id;
    let (mut meter, mut pause, mut answered) = (Meter::new()?, FIRST_POLL, Instant::now());
    while operation.is_running() {
        meter.show(&operation.progress);
        tokio::time::sleep(pause).await;
        pause = SLOWEST_POLL.min(pause * 2);
        match client.get(&format!("/operations/{id}")).await {
            Ok(latest) => (operation, answer, answered) = (read(&latest)?, latest, Instant::now()),
            Err(error) if answered.elapsed() < OUTAGE && may_pass(&error) => {
                operation.progress.phase = "waiting for the proxy".to_owned();
            }
            Err(error) => {
                return Err(error.context(format!("lost sight of operation {id}; try `keyway wait {id}`")));
            }
        }
    }
    Ok(answer)
}

fn may_pass(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_none_or(|refusal| refusal.status.is_server_error())
}

/// A bar on a terminal; elsewhere a line now and then, which suits a log.
struct Meter {
    bar: ProgressBar,
    last_line: Option<Instant>,
}

impl Meter {
    fn new() -> Result<Meter> {
        let style = ProgressStyle::with_template("{spinner} [{bar:24}] {wide_msg}")?.progress_chars("=> ");
        let bar =
            ProgressBar::new(BAR_STEPS).with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
        Ok(Meter { bar, last_line: None })
    }

    fn show(&mut self, progress: &Progress) {
        let text = describe(progress);
        if !self.bar.is_hidden() {
            self.bar.set_position((fraction(progress).unwrap_or(0.0) * BAR_STEPS as f64) as u64);
            self.bar.set_message(text);
        } else if fraction(progress).or(progress.seconds_left.map(|_| 0.0)).is_some()
            && self.last_line.is_none_or(|line| line.elapsed() >= LINE_INTERVAL)
        {
            self.last_line = Some(Instant::now());
            output::note(text);
        }
    }
}

/// Keys measure the work better than slots, which flip in batches.
fn fraction(progress: &Progress) -> Option<f64> {
    let measures = [(progress.keys_done, progress.keys_total), (progress.slots_done, progress.slots_total)];
    let (done, total) = measures.into_iter().find(|&(_, total)| total > 0)?;
    Some((done as f64 / total as f64).min(1.0))
}

/// `copying, 42%, 4,200 of about 10,000 keys, 0 of 4,096 slots, about 12s left`
pub fn describe(progress: &Progress) -> String {
    let Progress { phase, keys_done, keys_total, slots_done, slots_total, seconds_left, waiting_for } =
        progress;
    let parts = [
        (!phase.is_empty()).then(|| one_line(phase)),
        waiting_for.as_ref().map(|obstacle| format!("held up: {}", one_line(obstacle))),
        fraction(progress).map(|fraction| format!("{:.0}%", (fraction * 100.0).floor())),
        (*keys_total > 0).then(|| format!("{} of about {} keys", count(*keys_done), count(*keys_total))),
        (*slots_total > 0).then(|| format!("{} of {} slots", count(*slots_done), count(*slots_total))),
        seconds_left
            .map(|left| format!("about {} left", humantime::format_duration(Duration::from_secs(left)))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
