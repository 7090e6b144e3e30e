use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Deployment, Keyway, Port, Process, http, scratch_dir, wait_until};
use crate::{alerts, dashboard, list, path, read, text};

/// Only a named user has limits to show.
const WITH_A_USER: &str = "clients = { allow_anonymous = true, user = [{ name = 'team', password = 'pw' }] }";

struct Prometheus {
    _process: Process,
    port: Port,
    _dir: TempDir,
}

impl Prometheus {
    /// Runs on the shipped config, with another target and shorter intervals.
    fn scraping(keyway: &Keyway) -> Prometheus {
        let (port, dir) = (Port::reserve(), scratch_dir());
        let config = read("grafana/prometheus.yml")
            .replace("keyway:9380", &keyway.admin_address())
            .replace("scrape_interval: 5s", "scrape_interval: 1s")
            .replace("evaluation_interval: 15s", "evaluation_interval: 1s");
        std::fs::write(dir.path().join("prometheus.yml"), config).unwrap();
        std::fs::copy(path("grafana/alerts.yml"), dir.path().join("alerts.yml")).unwrap();
        let mut command = Command::new("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        command.arg(format!("--web.listen-address={}", port.address())).current_dir(dir.path());
        let process = Process::start(command);
        process.wait_until_up(|| {
            http(&port.address(), "GET", "/-/ready", &[], "").is_ok_and(|r| r.status == 200)
        });
        Prometheus { _process: process, port, _dir: dir }
    }

    /// The series that `query` gives, with its variables filled in as Grafana would.
    #[track_caller]
    fn query(&self, query: &str) -> Vec<Value> {
        let query =
            query.replace("$job", "keyway").replace("$instance", ".*").replace("$__rate_interval", "1m");
        let path = format!("/api/v1/query?query={}", utf8_percent_encode(&query, NON_ALPHANUMERIC));
        list(&http(&self.port.address(), "GET", &path, &[], "").unwrap().ok()["data"], "result").to_vec()
    }

    #[track_caller]
    fn wait_for(&self, query: &str) {
        wait_until(&format!("{query} has a result"), || !self.query(query).is_empty());
    }
}

/// Each query with its legend.
fn targets() -> Vec<Value> {
    list(&dashboard(), "panels").iter().flat_map(|panel| list(panel, "targets")).cloned().collect()
}

fn panel_query(title: &str) -> String {
    let dashboard = dashboard();
    let panel = list(&dashboard, "panels").iter().find(|panel| panel["title"] == title).unwrap();
    text(&panel["targets"][0], "expr").to_owned()
}

#[test]
fn what_is_charted_or_alerted_on_exists_from_the_start_with_counters_at_zero() {
    let site = Deployment::start(2, 1, WITH_A_USER);
    let metrics = site.keyway.metrics();
    let users = [targets(), alerts()].concat();
    let words =
        users.iter().flat_map(|user| text(user, "expr").split(|c: char| !c.is_alphanumeric() && c != '_'));
    for name in words.filter(|word| word.starts_with("keyway_")) {
        assert!(
            metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)),
            "no {name} in\n{metrics}"
        );
        if name.ends_with("_total") || name.ends_with("_bucket") {
            assert_eq!(site.keyway.metric(name, &[]), 0.0, "{name}");
        }
    }
}

#[test]
fn every_panel_shows_data_and_a_failover_reaches_the_panels_and_the_alerts() {
    let site = Deployment::start(2, 1, WITH_A_USER);
    let prometheus = Prometheus::scraping(&site.keyway);
    prometheus.wait_for("count_over_time(up[1m]) >= 2");
    site.client().pipeline(["SET a 1", "GET a", "GET b", "RENAME a b"]);
    prometheus.wait_for("sum(rate(keyway_requests_total[1m])) > 0");
    prometheus.wait_for("rate(keyway_request_duration_seconds_count[1m]) > 0");
    prometheus.wait_for(&format!("{} > 0", panel_query("Requests across shards")));

    for target in targets() {
        let (query, legend) = (text(&target, "expr"), text(&target, "legendFormat"));
        let results = prometheus.query(query);
        assert!(!results.is_empty(), "{query} shows nothing");
        for series in results {
            assert!(
                series["value"][1].as_str().unwrap().parse::<f64>().unwrap().is_finite(),
                "{query}: {series}"
            );
            for (label, _) in legend.split("{{").filter_map(|part| part.split_once("}}")) {
                assert!(series["metric"][label].is_string(), "{query} has no {label} for its legend");
            }
        }
    }
    prometheus.wait_for(&format!("sum({}) == 16384", panel_query("Slots")));
    prometheus.wait_for(&format!("{} == 0", panel_query("Nodes down")));

    prometheus.wait_for("min(keyway_healthy_replicas) == 1");
    site.shard("a").master.kill();
    prometheus.wait_for(r#"ALERTS{alertname="KeywayFailover", alertstate="firing", shard="a"}"#);
    prometheus.wait_for(r#"ALERTS{alertname="KeywayNodeDown", shard="a"}"#);
    prometheus.wait_for(&format!("{} == 1", panel_query("Nodes down")));
    prometheus.wait_for(&format!("{} == 0", panel_query("Shards down")));
}
