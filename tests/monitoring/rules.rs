use std::fs::{self, File};
use std::process::Command;

use crate::support::{Deployment, run};
use crate::{alerts, path, read, text};

#[test]
fn promtool_accepts_the_config_and_the_rules_pass_their_tests() {
    run(Command::new("promtool").args(["check", "config"]).arg(path("grafana/prometheus.yml"))).success();
    run(Command::new("promtool").args(["test", "rules"]).arg(path("grafana/alerts.test.yml"))).success();
}

#[test]
fn every_alert_has_a_test_and_a_runbook() {
    let (tests, runbook) = (read("grafana/alerts.test.yml"), read("docs/alerts.md"));
    for alert in alerts() {
        let name = text(&alert, "alert");
        assert!(tests.contains(&format!("- alertname: {name}\n")), "{name} has no test");
        assert!(runbook.contains(&format!("\n## {name}\n")), "{name} has no runbook");
        assert_eq!(alert["annotations"]["runbook"], format!("docs/alerts.md#{}", name.to_lowercase()));
    }
}

#[test]
fn promtool_finds_no_fault_in_the_metrics_and_the_manual_lists_them_all() {
    let site = Deployment::start(2, 1, "");
    site.client().pipeline(["SET user:17 v", "NOSUCHCOMMAND user:17", "RENAME a b"]);
    let metrics = site.keyway.metrics();
    let file = site.keyway.dir().join("metrics");
    fs::write(&file, &metrics).unwrap();
    run(Command::new("promtool").args(["check", "metrics"]).stdin(File::open(file).unwrap())).success();
    assert!(!metrics.contains("user:17") && !metrics.to_lowercase().contains("nosuch"), "{metrics}");

    let manual = read("docs/metrics.md");
    let names = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let kinds = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("keyway_errors_total{kind=\"")?.split('"').next());
    for name in names.chain(kinds) {
        assert!(manual.contains(&format!("`{name}`")), "docs/metrics.md lacks {name}");
    }
}
