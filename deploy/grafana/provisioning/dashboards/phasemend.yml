apiVersion: 1
providers:
  - name: phasemend
    type: file
    options:
      path: /etc/grafana/dashboards
