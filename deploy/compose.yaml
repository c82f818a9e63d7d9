# A trial of the whole stack on one machine, with a simulated plant:
#   GRAFANA_PASSWORD=... docker compose -f deploy/compose.yaml up --build
# Nothing inside its network is encrypted or authenticated, so every port is published on loopback only.
name: mgcc

x-mgcc: &mgcc
  image: mgcc:0.1.0
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  mgcc:
    <<: *mgcc
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [serve, island33, --insecure]
    environment:
      MGCC_SERVER_LISTEN: 0.0.0.0:50051
      MGCC_SERVER_METRICS: 0.0.0.0:9464
      MGCC_SERVER_STORE: /var/lib/mgcc/store.sqlite
      MGCC_SERVER_LOG_FORMAT: json
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9464:9464"]
    volumes: ["store:/var/lib/mgcc"]
    shm_size: 256m # for the embedded Ray's object store
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, mgcc, status, --controller, "127.0.0.1:50051"]
      interval: 15s
      timeout: 15s
      start_period: 3m

  plant:
    <<: *mgcc
    command: [plant, island33, --listen, "0.0.0.0:50052", --insecure]
    depends_on: [mgcc]

  agents:
    <<: *mgcc
    command: [agent, --controller, "mgcc:50051", --plant, "plant:50052"]
    depends_on:
      mgcc: {condition: service_healthy}
      plant: {condition: service_started}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for the user admin}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/var/lib/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]

volumes:
  store:
  prometheus:
  grafana:
