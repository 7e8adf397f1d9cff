# Values for the prometheus-adapter Helm chart, which gives the autoscaler its two metrics. Never run.
# Prometheus must label each series with its `namespace` and `pod`.
rules:
  custom:
    # The share of the time for which the instances of a pod's busiest stage were working.
    - seriesQuery: unips_compute_seconds_total{namespace!="",pod!=""}
      resources: { template: <<.Resource>> }
      name: { matches: ^unips_compute_seconds_total$, as: unips_busy }
      metricsQuery: >-
        max(sum(avg(rate(<<.Series>>{<<.LabelMatchers>>}[2m])) by (<<.GroupBy>>, model, stage))
        by (<<.GroupBy>>, stage)) by (<<.GroupBy>>)
    - seriesQuery: unips_requests_waiting{namespace!="",pod!=""}
      resources: { template: <<.Resource>> }
      metricsQuery: sum(avg_over_time(<<.Series>>{<<.LabelMatchers>>}[1m])) by (<<.GroupBy>>)
