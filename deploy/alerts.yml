# Prometheus alert rules, for a scrape job named fusion-node. GET /status explains each problem.
groups:
  - name: fusion-node
    rules:
      - alert: FusionNodeDown
        expr: up{job="fusion-node"} == 0 or fusion_node_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not solving."

      - alert: FusionNodeBlind
        expr: fusion_node_problems{code=~"no_reports|no_transmitter|too_few_receivers"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can locate nothing: {{ $labels.code }}."

      - alert: FusionNodeProblem
        expr: fusion_node_problems{code!~"no_reports|no_transmitter|too_few_receivers"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports {{ $labels.code }}."

      - alert: FusionNodeShedding
        expr: increase(fusion_node_dwells_dropped_total{reason="overload"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has shed dwells to stay current."

      - alert: FusionNodeSlow
        expr: histogram_quantile(0.99, rate(fusion_node_latency_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over 100 ms for one estimate in a hundred."

      - alert: FusionNodeRestarting
        expr: changes(process_start_time_seconds{job="fusion-node"}[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."
