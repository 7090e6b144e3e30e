# keyway over two replicated shards, with Prometheus and Grafana: docker compose up --build
# Ports are published on loopback only. Set KEYWAY_PASSWORD and KEYWAY_TOKEN before you change that.
name: keyway

x-node: &node
  image: redis:8
  restart: unless-stopped
  healthcheck:
    test: [CMD, redis-cli, ping]
    interval: 2s
    retries: 30

services:
  keyway:
    build: .
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than `drain`.
    stop_grace_period: 15s
    environment:
      KEYWAY_PASSWORD: ${KEYWAY_PASSWORD:-keyway}
      KEYWAY_TOKEN: ${KEYWAY_TOKEN:-keyway}
    ports: ["127.0.0.1:6380:6380", "127.0.0.1:9380:9380"]
    volumes:
      - ./deploy/compose.toml:/etc/keyway/proxy.toml:ro
      - keyway:/var/lib/keyway
    depends_on:
      a1: { condition: service_healthy }
      a2: { condition: service_healthy }
      b1: { condition: service_healthy }
      b2: { condition: service_healthy }

  # These are the roles at the first start. After a failover keyway corrects them.
  a1:
    <<: *node
    command: redis-server --appendonly yes
    volumes: ["a1:/data"]
  a2:
    <<: *node
    command: redis-server --appendonly yes --replicaof a1 6379
    volumes: ["a2:/data"]
  b1:
    <<: *node
    command: redis-server --appendonly yes
    volumes: ["b1:/data"]
  b2:
    <<: *node
    command: redis-server --appendonly yes --replicaof b1 6379
    volumes: ["b2:/data"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./grafana/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./grafana/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/keyway.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]

volumes:
  keyway:
  a1:
  a2:
  b1:
  b2:
