# Prometheus alert rules. Name this file in `rule_files`.
groups:
  - name: countersign
    rules:
      - alert: CountersignRedisUnavailable
        expr: countersign_redis_connected == 0
        for: 2m
        annotations:
          summary: "{{ $labels.instance }} cannot share through Redis, and keeps to its share of each limit"
      - alert: CountersignLimitNearlySpent
        expr: max by (route, limit) (countersign_limit_used / countersign_limit_allowed) > 0.9
        for: 15m
        annotations:
          summary: "The route {{ $labels.route }} is using over 90% of {{ $labels.limit }}"
      - alert: CountersignVendorRefuses
        expr: sum by (route) (rate(countersign_refusals_total{by="vendor"}[5m])) > 0.1
        for: 10m
        annotations:
          summary: "The vendor keeps rate-limiting {{ $labels.route }}; set or lower its rate_limit"
      - alert: CountersignLoginsFail
        expr: max by (route) (countersign_login_failing) == 1
        for: 2m
        annotations:
          summary: "Logins for {{ $labels.route }} are failing; /-/status gives the cause and the remedy"
      - alert: CountersignReloadFailed
        expr: increase(countersign_reloads_total{outcome="failed"}[15m]) > 0
        annotations:
          summary: "{{ $labels.instance }} still runs its old configuration"
