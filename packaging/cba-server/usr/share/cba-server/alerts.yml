# Prometheus's alert rules for one fleet. Its replicas report the same counts, hence max().
groups:
  - name: cba
    rules:
      - alert: CbaServerDown
        expr: absent(cba_ready == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No server is ready, so no certificate is renewed. Look at /readyz and the log.
      - alert: CbaDeviceSeemsStolen
        expr: max(cba_devices_seem_stolen) > 0
        labels: {severity: critical}
        annotations:
          summary: A device seems to have been stolen. Run cba-server devices.
      - alert: CbaCertificateExpiring
        expr: max(cba_certificates_expiring) > 0
        labels: {severity: warning}
        annotations:
          summary: A place certificate is half spent and not renewed. Run cba-server devices.
      - alert: CbaDeviceNotInPlace
        expr: max(cba_devices{presence=~"unconfirmed|silent|locked"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A device is unconfirmed, silent or locked. Its page gives the next step.
      - alert: CbaDeviceMayEnrol
        expr: max(cba_devices_may_enrol) > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: A device has been free to take a new place for hours. Enrol or revoke it.
      - alert: CbaServerErrors
        expr: sum(increase(cba_requests_total{outcome=~"error|busy"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The server keeps failing or turning devices away. Look at its log.
      - alert: CbaAlertsWaiting
        expr: max(cba_waiting_alerts) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A webhook does not take its alerts. Run cba-server webhook list.
      - alert: CbaDamagedRecords
        expr: max(cba_damaged_records) > 0
        labels: {severity: critical}
        annotations:
          summary: A record cannot be read. Keep your backups, and run cba-server devices.
