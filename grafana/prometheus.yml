global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # One job for each deployment, with all its proxies as targets.
  # The alerts expect the job's name to start with "keyway".
  - job_name: keyway
    static_configs:
      - targets: ["keyway:9380"]
