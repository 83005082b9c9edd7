groups:
  - name: lofleet
    rules:
      - alert: LofleetBrokerDown
        expr: max by (namespace, community) (up{job="lofleet", component="broker"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No broker of {{ $labels.namespace }}/{{ $labels.community }} answers."
          runbook_url: docs/runbooks.md#lofleetbrokerdown
      - alert: LofleetResourceNotReady
        expr: sum by (kind) (lofleet_operator_resources{condition="Ready", status="False", reason!~"Paused|Stopped"}) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "A resource of kind {{ $labels.kind }} is not ready."
          runbook_url: docs/runbooks.md#lofleetresourcenotready
      - alert: LofleetBackupFailed
        expr: sum(lofleet_operator_resources{condition="BackedUp", status="False"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The latest backup of a Community failed."
          runbook_url: docs/runbooks.md#lofleetbackupfailed
      - alert: LofleetDataDamaged
        expr: sum by (namespace, community) (increase(lofleet_damaged_total[30m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.community }} has found damaged data."
          runbook_url: docs/runbooks.md#lofleetdatadamaged
      - alert: LofleetStorageFailing
        expr: sum by (namespace, community) (increase(lofleet_store_failures_total[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The database or the bucket of {{ $labels.namespace }}/{{ $labels.community }} keeps failing."
          runbook_url: docs/runbooks.md#lofleetstoragefailing
      - alert: LofleetVolumeFilling
        expr: min by (namespace, community) (lofleet_disk_free_bytes / lofleet_disk_size_bytes) < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The volume of {{ $labels.namespace }}/{{ $labels.community }} is more than 90% full."
          runbook_url: docs/runbooks.md#lofleetvolumefilling
      - alert: LofleetWritesRefused
        expr: sum by (namespace, community) (increase(lofleet_requests_total{result=~"quota_exceeded|storage_full"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.community }} refuses writes for lack of room."
          runbook_url: docs/runbooks.md#lofleetwritesrefused
      - alert: LofleetCommitsSlow
        expr: histogram_quantile(0.9, sum by (namespace, community, le) (rate(lofleet_store_transaction_seconds_bucket[5m]))) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Writes to the database of {{ $labels.namespace }}/{{ $labels.community }} take more than a second."
          runbook_url: docs/runbooks.md#lofleetcommitsslow
      - alert: LofleetPeerUnlinked
        expr: sum(lofleet_operator_resources{condition="Linked", status="False"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "An Overlay has no link to one of its peers."
          runbook_url: docs/runbooks.md#lofleetpeerunlinked
      - alert: LofleetPeerBacklog
        expr: sum by (namespace, community) (lofleet_peer_backlog_events) > 1000
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.community }} and a peer are far behind each other."
          runbook_url: docs/runbooks.md#lofleetpeerbacklog
      - alert: LofleetOperatorDown
        expr: absent(lofleet_operator_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No operator is acting."
          runbook_url: docs/runbooks.md#lofleetoperatordown
      - alert: LofleetOperatorErrors
        expr: sum(increase(lofleet_operator_errors_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The operator keeps failing to watch or to report."
          runbook_url: docs/runbooks.md#lofleetoperatorerrors
      - alert: LofleetGatewayDown
        expr: max by (namespace, gateway) (up{job="lofleet", component="gateway"}) == 0 or max by (namespace, gateway) (lofleet_gateway_stack_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Gateway {{ $labels.namespace }}/{{ $labels.gateway }} does not answer, or its Reticulum does not run."
          runbook_url: docs/runbooks.md#lofleetgatewaydown
      - alert: LofleetRadioDown
        expr: max by (namespace, gateway) (lofleet_gateway_radio_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The radio of Gateway {{ $labels.namespace }}/{{ $labels.gateway }} is not online."
          runbook_url: docs/runbooks.md#lofleetradiodown
      - alert: LofleetAirtimeExhausted
        expr: min by (namespace, gateway) (lofleet_gateway_radio_airtime_left_seconds / lofleet_gateway_radio_airtime_limit_seconds) < 0.2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.namespace }}/{{ $labels.gateway }} has used more than 80% of its airtime for half an hour."
          runbook_url: docs/runbooks.md#lofleetairtimeexhausted
      - alert: LofleetRadioSignalWeak
        expr: max by (namespace, gateway) (lofleet_gateway_radio_rssi_dbm) < -120
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.namespace }}/{{ $labels.gateway }} barely hears the other radios."
          runbook_url: docs/runbooks.md#lofleetradiosignalweak
      - alert: LofleetBackboneDown
        expr: max by (namespace, gateway) (lofleet_gateway_backbone_peers - lofleet_gateway_backbone_peers_connected) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.namespace }}/{{ $labels.gateway }} is not connected to one of its backbone peers."
          runbook_url: docs/runbooks.md#lofleetbackbonedown
      - alert: LofleetArchiveStuck
        expr: max by (namespace, gateway) (lofleet_gateway_archive_problem{part=~"kubo|allowlist|outbox"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The archive of Gateway {{ $labels.namespace }}/{{ $labels.gateway }} cannot pin or cannot publish."
          runbook_url: docs/runbooks.md#lofleetarchivestuck
      - alert: LofleetArchiveNearlyFull
        expr: max by (namespace, gateway) (lofleet_gateway_archive_pinned_bytes / lofleet_gateway_archive_quota_bytes) > 0.9
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The archive of Gateway {{ $labels.namespace }}/{{ $labels.gateway }} has used more than 90% of its quota."
          runbook_url: docs/runbooks.md#lofleetarchivenearlyfull
      - alert: LofleetRadicleNodeDown
        expr: max by (namespace, gateway) (lofleet_gateway_radicle_node_up) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The Radicle node of Gateway {{ $labels.namespace }}/{{ $labels.gateway }} does not answer."
          runbook_url: docs/runbooks.md#lofleetradiclenodedown
