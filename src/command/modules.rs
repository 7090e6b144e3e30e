//! Rows for the commands of modules that declare their keys wrongly, or not at all, in some version.
//!
//! They are not in the table. Each takes the place of what a node reports, so nodes without the
//! module leave it unknown, and it adds no label to the metrics.

use std::sync::LazyLock;

use super::keys::Keys;
use super::model::Action::*;
use super::model::Effect::{Read, Write};
use super::model::{Command, Family, Merge, Pager, Split as S, Timeout};
use super::rows::{ONE_NODE, Rows, counted, range, specs};

pub(super) fn rows() -> &'static [Command] {
    static ROWS: LazyLock<Vec<Command>> = LazyLock::new(|| {
        let mut rows = Rows::default();
        json(&mut rows);
        time_series(&mut rows);
        probabilistic(&mut rows);
        search(&mut rows);
        rows.0
            .into_iter()
            .map(|row| Command { family: Family::OTHER, row: Family::OTHER.into(), ..row })
            .collect()
    });
    &ROWS
}

/// Whether a command is about a search index, which RediSearch 2 declares as if it were a key.
pub(super) fn uses_index(name: &str) -> bool {
    // A dictionary of suggestions is an ordinary key.
    name.starts_with("ft.") && !name.starts_with("ft.sug")
}

/// Whether a command is one that the nodes of a cluster send each other, or that sets a cluster up.
pub(super) fn is_internal(name: &str) -> bool {
    name.starts_with("cluster")
        || ["_ft.", "search.cluster", "timeseries."].iter().any(|start| name.starts_with(start))
}

fn json(rows: &mut Rows) {
    rows.add(Read, specs([range(1, -2, 1)]), Split(S::ValuesAtPath), "json.mget:-3");
    // It checks every triple before it writes one, so it cannot be split.
    rows.add(Write, specs([range(1, -1, 3)]), Forward, "json.mset:-4");
    rows.add(Read, Keys::At(2), Forward, "json.debug|memory:-3");
    rows.keyless(AnyShard(Merge::Same), "json.debug|help:2");
}

fn time_series(rows: &mut Rows) {
    rows.add(Write, specs([range(1, 1, 1)]), Forward, "ts.createrule:-6 ts.deleterule:3");
    rows.add(Read, specs([counted(1)]), Forward, "ts.nrange:-5 ts.nrevrange:-5");
    rows.add(Read, Keys::At(1), Block(Timeout::SeriesOption), "ts.read:-3");
    let by_labels = "ts.mget:-3 ts.mrange:-4 ts.mrevrange:-4 ts.queryindex:-2 ts.querylabels:-2";
    rows.add(Read, Keys::Unnamed, Forward, by_labels);
}

fn probabilistic(rows: &mut Rows) {
    rows.add(Write, specs([range(1, 0, 1), counted(2)]), Forward, "cms.merge:-4 tdigest.merge:-4");
    // The module flags it as a read.
    rows.add(Write, Keys::At(1), Forward, "cf.compact:-2");
    rows.add(Read, Keys::At(1), Page(Pager::Dump), "bf.scandump:3 cf.scandump:3");
}

fn search(rows: &mut Rows) {
    rows.add(Read, Keys::Unnamed, Page(Pager::Query), "ft.aggregate:-3");
    rows.add(Read, Keys::Unnamed, Page(Pager::Results), "ft.cursor|del:-4 ft.cursor|read:-4");
    rows.keyless(Refused(ONE_NODE), "ft.config:-2 ft.debug:-1 ft._debug:-1");
    rows.admin(AnyShard(Merge::Same), "ft.config|get:-3 ft.config|help:-2");
}
