# One job is one deployment, so a fleet raises each alert about a shard or a node once.
# alerts.test.yml tests these rules.
groups:
  - name: keyway
    rules:
      - alert: KeywayDown
        expr: up{job=~"keyway.*"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus cannot reach the proxy {{ $labels.instance }}."
          runbook: docs/alerts.md#keywaydown

      - alert: KeywayShardDown
        expr: min by (job, shard) (keyway_shard_up) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Shard {{ $labels.shard }} has no master that takes writes."
          runbook: docs/alerts.md#keywaysharddown

      # Neither routine errors, such as NOSCRIPT, nor a few typos on an idle proxy should page anyone.
      - alert: KeywayErrorRateHigh
        expr: >-
          sum by (job) (rate(keyway_errors_total{kind!="command"}[5m])) > 0.1
          > 0.01 * sum by (job) (rate(keyway_requests_total[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 1% of requests fail."
          runbook: docs/alerts.md#keywayerrorratehigh

      # A script may hold its locks for half a minute.
      - alert: KeywayLockStuck
        expr: max by (job) (keyway_oldest_lock_seconds) > 60
        labels: { severity: critical }
        annotations:
          summary: "Keys have been locked for over a minute."
          runbook: docs/alerts.md#keywaylockstuck

      - alert: KeywayStoreDown
        expr: keyway_store_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its state, so it cannot fail over."
          runbook: docs/alerts.md#keywaystoredown

      - alert: KeywayNoLeader
        expr: max by (job) (keyway_leader) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No proxy runs failover."
          runbook: docs/alerts.md#keywaynoleader

      - alert: KeywayNodeDown
        expr: max by (job, shard, node) (keyway_node_up) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "No proxy reaches {{ $labels.node }} of shard {{ $labels.shard }}."
          runbook: docs/alerts.md#keywaynodedown

      - alert: KeywayNodeUnfit
        expr: max by (job, shard, node) (keyway_node_check_errors) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} of shard {{ $labels.shard }} fails the check of the nodes."
          runbook: docs/alerts.md#keywaynodeunfit

      # A shard that was set up without replicas stays quiet.
      - alert: KeywayNoHealthyReplica
        expr: >-
          max by (job, shard) (keyway_healthy_replicas) == 0
          and count by (job, shard) (max by (job, shard, node) (keyway_node_up)) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Shard {{ $labels.shard }} has no replica that could take over."
          runbook: docs/alerts.md#keywaynohealthyreplica

      - alert: KeywayReplicationLagHigh
        expr: max by (job, shard, node) (keyway_replication_lag_bytes) > 16 * 1024 * 1024
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} of shard {{ $labels.shard }} is over 16 MiB behind its master."
          runbook: docs/alerts.md#keywayreplicationlaghigh

      - alert: KeywayNodeMemoryHigh
        expr: max by (job, shard, node) (keyway_node_memory_bytes / (keyway_node_max_memory_bytes > 0)) > 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} of shard {{ $labels.shard }} uses over 90% of its maxmemory."
          runbook: docs/alerts.md#keywaynodememoryhigh

      - alert: KeywayLatencyHigh
        expr: >-
          histogram_quantile(0.99, sum by (job, instance, le) (rate(keyway_request_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "1% of requests through {{ $labels.instance }} take over 100 ms."
          runbook: docs/alerts.md#keywaylatencyhigh

      - alert: KeywayRequestsHeld
        expr: keyway_held_requests > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Requests keep waiting for a shard on {{ $labels.instance }}."
          runbook: docs/alerts.md#keywayrequestsheld

      # Against an older epoch: in a move, proxies that are scraped a moment apart always differ.
      - alert: KeywayEpochBehind
        expr: keyway_topology_epoch < on (job) group_left max by (job) (keyway_topology_epoch offset 1m)
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} routes by an outdated topology."
          runbook: docs/alerts.md#keywayepochbehind

      - alert: KeywayFrozen
        expr: max by (job) (keyway_frozen) == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Automatic failover has been frozen for an hour."
          runbook: docs/alerts.md#keywayfrozen

      - alert: KeywayBackupOld
        expr: time() - max by (job) (keyway_last_backup_timestamp_seconds > 0) > 26 * 3600
        labels: { severity: warning }
        annotations:
          summary: "There has been no whole backup for over a day."
          runbook: docs/alerts.md#keywaybackupold

      - alert: KeywayOperationFailed
        expr: max by (job) (increase(keyway_operations_failed_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "An operation failed."
          runbook: docs/alerts.md#keywayoperationfailed

      - alert: KeywayFailover
        expr: max by (job, shard) (increase(keyway_failovers_total[15m])) > 0
        labels: { severity: info }
        annotations:
          summary: "Shard {{ $labels.shard }} changed its master."
          runbook: docs/alerts.md#keywayfailover
