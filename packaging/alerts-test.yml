# For `promtool test rules`: all is well for an hour, and then everything goes wrong.
rule_files: [cba-server/usr/share/cba-server/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'cba_ready', values: 1x60 0x480}
      - {series: 'cba_devices_seem_stolen', values: 0x60 1x480}
      - {series: 'cba_certificates_expiring', values: 0x60 1x480}
      - {series: 'cba_devices{presence="silent"}', values: 0x60 1x480}
      - {series: 'cba_devices_may_enrol', values: 0x60 1x480}
      - {series: 'cba_requests_total{outcome="error"}', values: 0x60 1+1x480}
      - {series: 'cba_waiting_alerts', values: 0x60 1x480}
      - {series: 'cba_damaged_records', values: 0x60 1x480}
      - {series: 'cba_devices{presence="in_place"}', values: 9x540}
    promql_expr_test:
      - {expr: count(ALERTS), eval_time: 59m, exp_samples: []}
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 65m, exp_samples: [{labels: '{}', value: 4}]}
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 8h, exp_samples: [{labels: '{}', value: 8}]}
