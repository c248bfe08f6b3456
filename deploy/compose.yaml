# The daemon with Mosquitto, Prometheus and Grafana. Passwords come from deploy/.env, which
# docs/guides/operations.md shows how to make. Every port is published on loopback only.
name: streamvol

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local  # The default one never rotates.

services:
  streamvol:
    <<: *service
    image: streamvol
    pull_policy: build  # Never a stranger's image of the same name.
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [run, --config, /etc/streamvol/streamvol.toml]
    environment:
      MQTT_STREAMVOL_PASSWORD: ${MQTT_STREAMVOL_PASSWORD:?set it in deploy/.env}
    ports: ["127.0.0.1:8750:8750"]
    volumes:
      # The folder, since the mount of one file would miss an edit that replaces it.
      - ./compose:/etc/streamvol:ro
      - state:/var/lib/streamvol
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 60s
    depends_on: [mosquitto]

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    entrypoint: [sh, /start-mosquitto.sh]
    environment:
      MQTT_FEED_PASSWORD: ${MQTT_FEED_PASSWORD:?set it in deploy/.env}
      MQTT_STREAMVOL_PASSWORD: ${MQTT_STREAMVOL_PASSWORD:?set it in deploy/.env}
      MQTT_READER_PASSWORD: ${MQTT_READER_PASSWORD:?set it in deploy/.env}
      MQTT_POSITIONS_PASSWORD: ${MQTT_POSITIONS_PASSWORD:-}
      MQTT_RISK_PASSWORD: ${MQTT_RISK_PASSWORD:-}
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./compose/start-mosquitto.sh:/start-mosquitto.sh:ro
      - ./mosquitto:/shipped:ro
      - broker:/var/lib/mosquitto
    stop_grace_period: 60s

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus
    cap_drop: [ALL]

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamvol.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/streamvol.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/streamvol.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/streamvol.json:ro
      - grafana:/var/lib/grafana
    cap_drop: [ALL]
    depends_on: [prometheus]

volumes:
  state:
  broker:
  metrics:
  grafana:
