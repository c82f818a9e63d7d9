apiVersion: 1
providers:
- name: mgcc
  folder: mgcc
  type: file
  options:
    path: /var/lib/grafana/dashboards
