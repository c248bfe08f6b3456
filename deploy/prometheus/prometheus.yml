global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

# Without an Alertmanager, alerts show in Prometheus and notify nobody.
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: streamvol  # StreamvolDown looks for this name.
    static_configs:
      # Outside compose, 127.0.0.1:8750. A host name must be in the daemon's http.allowed_hosts.
      - targets: ["streamvol:8750"]
    # For a daemon with http.token:
    # authorization:
    #   credentials_file: /etc/prometheus/streamvol-token
