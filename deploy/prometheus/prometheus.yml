global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and dashboards select on this job's name.
  - job_name: phasemend
    static_configs:
      - targets: ["phasemend:9480"]
