# promtool test rules grafana/alerts.test.yml
# Each alert is silent at first, then fires for the one series that deserves it.
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: a proxy is down, and another job's target is none of our business
    interval: 1m
    input_series:
      - { series: 'up{job="keyway", instance="p"}', values: 1 1 0x9 }
      - { series: 'up{job="keyway", instance="q"}', values: 1 0 1x9 }
      - { series: 'up{job="other", instance="p"}', values: 0x11 }
    alert_rule_test:
      - { alertname: KeywayDown, eval_time: 2m }
      - alertname: KeywayDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: keyway, instance: p }
            exp_annotations:
              summary: "Prometheus cannot reach the proxy p."
              runbook: docs/alerts.md#keywaydown

  - name: one proxy of two lacks a shard
    interval: 1m
    input_series:
      - { series: 'keyway_shard_up{job="keyway", instance="p", shard="a"}', values: 1 1 0x9 }
      - { series: 'keyway_shard_up{job="keyway", instance="q", shard="a"}', values: 1x11 }
      - { series: 'keyway_shard_up{job="keyway", instance="p", shard="b"}', values: 1x11 }
    alert_rule_test:
      - { alertname: KeywayShardDown, eval_time: 2m }
      - alertname: KeywayShardDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: keyway, shard: a }
            exp_annotations:
              summary: "Shard a has no master that takes writes."
              runbook: docs/alerts.md#keywaysharddown

  - name: 2% of requests fail, while an idle deployment's few errors don't count
    interval: 1m
    input_series:
      - { series: 'keyway_requests_total{job="keyway"}', values: 0+6000x20 }
      - { series: 'keyway_errors_total{job="keyway"}', values: 0+120x20 }
      - { series: 'keyway_requests_total{job="idle"}', values: 0+2x20 }
      - { series: 'keyway_errors_total{job="idle"}', values: 0+1x20 }
      - { series: 'keyway_requests_total{job="fine"}', values: 0+6000x20 }
      - { series: 'keyway_errors_total{job="fine"}', values: 0+30x20 }
      - { series: 'keyway_errors_total{job="fine", kind="command"}', values: 0+900x20 }
    alert_rule_test:
      - { alertname: KeywayErrorRateHigh, eval_time: 4m }
      - alertname: KeywayErrorRateHigh
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, job: keyway }
            exp_annotations:
              summary: "Over 1% of requests fail."
              runbook: docs/alerts.md#keywayerrorratehigh

  - name: one proxy loses its store
    interval: 1m
    input_series:
      - { series: 'keyway_store_up{job="keyway", instance="p"}', values: 1 0x9 }
      - { series: 'keyway_store_up{job="keyway", instance="q"}', values: 1x10 }
    alert_rule_test:
      - { alertname: KeywayStoreDown, eval_time: 2m }
      - alertname: KeywayStoreDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: keyway, instance: p }
            exp_annotations:
              summary: "p cannot write its state, so it cannot fail over."
              runbook: docs/alerts.md#keywaystoredown

  - name: the lead passes on, and is then lost
    interval: 1m
    input_series:
      - { series: 'keyway_leader{job="keyway", instance="p"}', values: 1 0x11 }
      - { series: 'keyway_leader{job="keyway", instance="q"}', values: 0 1x3 0x7 }
    alert_rule_test:
      - { alertname: KeywayNoLeader, eval_time: 4m }
      - alertname: KeywayNoLeader
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, job: keyway }
            exp_annotations:
              summary: "No proxy runs failover."
              runbook: docs/alerts.md#keywaynoleader

  - name: a node is down only when no proxy reaches it
    interval: 1m
    input_series:
      - { series: 'keyway_node_up{job="keyway", instance="p", shard="a", node="x"}', values: 0x9 }
      - { series: 'keyway_node_up{job="keyway", instance="q", shard="a", node="x"}', values: 0x9 }
      - { series: 'keyway_node_up{job="keyway", instance="p", shard="a", node="y"}', values: 0x9 }
      - { series: 'keyway_node_up{job="keyway", instance="q", shard="a", node="y"}', values: 1x9 }
    alert_rule_test:
      - { alertname: KeywayNodeDown, eval_time: 1m }
      - alertname: KeywayNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway, shard: a, node: x }
            exp_annotations:
              summary: "No proxy reaches x of shard a."
              runbook: docs/alerts.md#keywaynodedown

  - name: a shard loses its replica, and one that never had any stays quiet
    interval: 1m
    input_series:
      - { series: 'keyway_healthy_replicas{job="keyway", instance="p", shard="a"}', values: 0x20 }
      - { series: 'keyway_node_up{job="keyway", instance="p", shard="a", node="x"}', values: 1x20 }
      - { series: 'keyway_node_up{job="keyway", instance="p", shard="a", node="y"}', values: 0x20 }
      - { series: 'keyway_healthy_replicas{job="keyway", instance="p", shard="b"}', values: 0x20 }
      - { series: 'keyway_node_up{job="keyway", instance="p", shard="b", node="z"}', values: 1x20 }
      - { series: 'keyway_node_up{job="keyway", instance="q", shard="b", node="z"}', values: 1x20 }
    alert_rule_test:
      - { alertname: KeywayNoHealthyReplica, eval_time: 9m }
      - alertname: KeywayNoHealthyReplica
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway, shard: a }
            exp_annotations:
              summary: "Shard a has no replica that could take over."
              runbook: docs/alerts.md#keywaynohealthyreplica

  - name: a replica stays far behind
    interval: 1m
    input_series:
      - { series: 'keyway_replication_lag_bytes{job="keyway", instance="p", shard="a", node="x"}', values: 20000000x9 }
      - { series: 'keyway_replication_lag_bytes{job="keyway", instance="p", shard="a", node="y"}', values: 1000000x9 }
    alert_rule_test:
      - { alertname: KeywayReplicationLagHigh, eval_time: 4m }
      - alertname: KeywayReplicationLagHigh
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway, shard: a, node: x }
            exp_annotations:
              summary: "x of shard a is over 16 MiB behind its master."
              runbook: docs/alerts.md#keywayreplicationlaghigh

  - name: a node is nearly full, and one without maxmemory never is
    interval: 1m
    input_series:
      - { series: 'keyway_node_memory_bytes{job="keyway", instance="p", shard="a", node="x"}', values: 95x20 }
      - { series: 'keyway_node_max_memory_bytes{job="keyway", instance="p", shard="a", node="x"}', values: 100x20 }
      - { series: 'keyway_node_memory_bytes{job="keyway", instance="p", shard="b", node="y"}', values: 95x20 }
      - { series: 'keyway_node_max_memory_bytes{job="keyway", instance="p", shard="b", node="y"}', values: 0x20 }
    alert_rule_test:
      - { alertname: KeywayNodeMemoryHigh, eval_time: 14m }
      - alertname: KeywayNodeMemoryHigh
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway, shard: a, node: x }
            exp_annotations:
              summary: "x of shard a uses over 90% of its maxmemory."
              runbook: docs/alerts.md#keywaynodememoryhigh

  - name: one proxy is slow, and an idle one is not
    interval: 1m
    input_series:
      - { series: 'keyway_request_duration_seconds_bucket{job="keyway", instance="p", le="0.1"}', values: 0+90x20 }
      - { series: 'keyway_request_duration_seconds_bucket{job="keyway", instance="p", le="1"}', values: 0+100x20 }
      - { series: 'keyway_request_duration_seconds_bucket{job="keyway", instance="p", le="+Inf"}', values: 0+100x20 }
      - { series: 'keyway_request_duration_seconds_bucket{job="keyway", instance="q", le="0.1"}', values: 0x20 }
      - { series: 'keyway_request_duration_seconds_bucket{job="keyway", instance="q", le="1"}', values: 0x20 }
      - { series: 'keyway_request_duration_seconds_bucket{job="keyway", instance="q", le="+Inf"}', values: 0x20 }
    alert_rule_test:
      - { alertname: KeywayLatencyHigh, eval_time: 9m }
      - alertname: KeywayLatencyHigh
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway, instance: p }
            exp_annotations:
              summary: "1% of requests through p take over 100 ms."
              runbook: docs/alerts.md#keywaylatencyhigh

  - name: a lock stays, as two proxies see it, while long scripts come and go in another deployment
    interval: 1m
    input_series:
      - { series: 'keyway_oldest_lock_seconds{job="keyway", instance="p"}', values: 0 20 80 140 0 }
      - { series: 'keyway_oldest_lock_seconds{job="keyway", instance="q"}', values: 0 21 81 141 0 }
      - { series: 'keyway_oldest_lock_seconds{job="keyway-2", instance="r"}', values: 29x4 }
    alert_rule_test:
      - { alertname: KeywayLockStuck, eval_time: 1m }
      - alertname: KeywayLockStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: keyway }
            exp_annotations:
              summary: "Keys have been locked for over a minute."
              runbook: docs/alerts.md#keywaylockstuck
      - { alertname: KeywayLockStuck, eval_time: 4m }

  - name: requests stay held, unlike those in a flip
    interval: 1m
    input_series:
      - { series: 'keyway_held_requests{job="keyway", instance="p"}', values: 7x9 }
      - { series: 'keyway_held_requests{job="keyway", instance="q"}', values: 0 9 0 9 0 9 }
    alert_rule_test:
      - { alertname: KeywayRequestsHeld, eval_time: 1m }
      - alertname: KeywayRequestsHeld
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway, instance: p }
            exp_annotations:
              summary: "Requests keep waiting for a shard on p."
              runbook: docs/alerts.md#keywayrequestsheld

  - name: one proxy stops following a move, and one that trails a little is fine
    interval: 1m
    input_series:
      - { series: 'keyway_topology_epoch{job="keyway", instance="p"}', values: 5x9 }
      - { series: 'keyway_topology_epoch{job="keyway", instance="q"}', values: 5+10x9 }
      - { series: 'keyway_topology_epoch{job="keyway", instance="r"}', values: 4+10x9 }
    alert_rule_test:
      - { alertname: KeywayEpochBehind, eval_time: 1m }
      - alertname: KeywayEpochBehind
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway, instance: p }
            exp_annotations:
              summary: "p routes by an outdated topology."
              runbook: docs/alerts.md#keywayepochbehind

  - name: a freeze is forgotten
    interval: 1m
    input_series:
      - { series: 'keyway_frozen{job="keyway", instance="p"}', values: 1x70 }
    alert_rule_test:
      - { alertname: KeywayFrozen, eval_time: 59m }
      - alertname: KeywayFrozen
        eval_time: 61m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway }
            exp_annotations:
              summary: "Automatic failover has been frozen for an hour."
              runbook: docs/alerts.md#keywayfrozen

  - name: backups stop, where there have been any
    interval: 1h
    input_series:
      - { series: 'keyway_last_backup_timestamp_seconds{job="keyway", instance="p"}', values: 3600x28 104400 }
      - { series: 'keyway_last_backup_timestamp_seconds{job="cache", instance="q"}', values: 0x29 }
    alert_rule_test:
      - { alertname: KeywayBackupOld, eval_time: 27h }
      - alertname: KeywayBackupOld
        eval_time: 28h
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway }
            exp_annotations:
              summary: "There has been no whole backup for over a day."
              runbook: docs/alerts.md#keywaybackupold
      - { alertname: KeywayBackupOld, eval_time: 29h }

  - name: an operation fails
    interval: 1m
    input_series:
      - { series: 'keyway_operations_failed_total{job="keyway", instance="p"}', values: 0x4 1x9 }
    alert_rule_test:
      - { alertname: KeywayOperationFailed, eval_time: 4m }
      - alertname: KeywayOperationFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway }
            exp_annotations:
              summary: "An operation failed."
              runbook: docs/alerts.md#keywayoperationfailed

  - name: a shard changes its master, as two proxies see
    interval: 1m
    input_series:
      - { series: 'keyway_failovers_total{job="keyway", instance="p", shard="a"}', values: 0x4 1x9 }
      - { series: 'keyway_failovers_total{job="keyway", instance="q", shard="a"}', values: 0x4 1x9 }
      - { series: 'keyway_failovers_total{job="keyway", instance="p", shard="b"}', values: 3x14 }
    alert_rule_test:
      - { alertname: KeywayFailover, eval_time: 4m }
      - alertname: KeywayFailover
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: info, job: keyway, shard: a }
            exp_annotations:
              summary: "Shard a changed its master."
              runbook: docs/alerts.md#keywayfailover

  - name: one node keeps an error, and another's passes
    interval: 1m
    input_series:
      - { series: 'keyway_node_check_errors{job="keyway", shard="a", node="n:1"}', values: 0 0 1x9 }
      - { series: 'keyway_node_check_errors{job="keyway", shard="a", node="n:2"}', values: 0 1 0x9 }
    alert_rule_test:
      - { alertname: KeywayNodeUnfit, eval_time: 3m }
      - alertname: KeywayNodeUnfit
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: keyway, shard: a, node: "n:1" }
            exp_annotations:
              summary: "n:1 of shard a fails the check of the nodes."
              runbook: docs/alerts.md#keywaynodeunfit
