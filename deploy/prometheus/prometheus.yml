global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
- alerts.yml

# For a controller with credentials, add the lines of "The HTTP port" in docs/how-to/deploy.md.
scrape_configs:
- job_name: mgcc
  static_configs:
  - targets: ["mgcc:9464"]
