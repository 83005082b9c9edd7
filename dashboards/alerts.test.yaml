# promtool test rules dashboards/alerts.test.yaml
# In each test all is well for ten minutes, then not for forty, and then well again.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="lofleet",component="broker",namespace="town",community="makers"}'
        values: 1x9 0x39 1x59
    alert_rule_test:
      - {alertname: LofleetBrokerDown, eval_time: 9m}
      - alertname: LofleetBrokerDown
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: town, community: makers}
            exp_annotations:
              summary: "No broker of town/makers answers."
              runbook_url: docs/runbooks.md#lofleetbrokerdown
      - {alertname: LofleetBrokerDown, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_operator_resources{kind="Community",condition="Ready",status="False",reason="BrokerFailed"}'
        values: 0x9 1x39 0x59
      - series: 'lofleet_operator_resources{kind="Community",condition="Ready",status="False",reason="Paused"}'
        values: 1x109
    alert_rule_test:
      - {alertname: LofleetResourceNotReady, eval_time: 9m}
      - alertname: LofleetResourceNotReady
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: critical, kind: Community}
            exp_annotations:
              summary: "A resource of kind Community is not ready."
              runbook_url: docs/runbooks.md#lofleetresourcenotready
      - {alertname: LofleetResourceNotReady, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_operator_resources{kind="Community",condition="BackedUp",status="False",reason="BackupFailed"}'
        values: 0x9 1x39 0x59
    alert_rule_test:
      - {alertname: LofleetBackupFailed, eval_time: 9m}
      - alertname: LofleetBackupFailed
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The latest backup of a Community failed."
              runbook_url: docs/runbooks.md#lofleetbackupfailed
      - {alertname: LofleetBackupFailed, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_damaged_total{kind="block",namespace="town",community="makers"}'
        values: 0x9 1+1x39 40x59
    alert_rule_test:
      - {alertname: LofleetDataDamaged, eval_time: 9m}
      - alertname: LofleetDataDamaged
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: town, community: makers}
            exp_annotations:
              summary: "town/makers has found damaged data."
              runbook_url: docs/runbooks.md#lofleetdatadamaged
      - {alertname: LofleetDataDamaged, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_store_failures_total{namespace="town",community="makers"}'
        values: 0x9 1+1x39 40x59
    alert_rule_test:
      - {alertname: LofleetStorageFailing, eval_time: 9m}
      - alertname: LofleetStorageFailing
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: town, community: makers}
            exp_annotations:
              summary: "The database or the bucket of town/makers keeps failing."
              runbook_url: docs/runbooks.md#lofleetstoragefailing
      - {alertname: LofleetStorageFailing, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_disk_free_bytes{namespace="town",community="makers"}'
        values: 50x9 5x39 50x59
      - series: 'lofleet_disk_size_bytes{namespace="town",community="makers"}'
        values: 100x109
    alert_rule_test:
      - {alertname: LofleetVolumeFilling, eval_time: 9m}
      - alertname: LofleetVolumeFilling
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, community: makers}
            exp_annotations:
              summary: "The volume of town/makers is more than 90% full."
              runbook_url: docs/runbooks.md#lofleetvolumefilling
      - {alertname: LofleetVolumeFilling, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_requests_total{op="put",result="quota_exceeded",namespace="town",community="makers"}'
        values: 0x9 1+1x39 40x59
      - series: 'lofleet_requests_total{op="put",result="ok",namespace="town",community="makers"}'
        values: 0+1x109
    alert_rule_test:
      - {alertname: LofleetWritesRefused, eval_time: 9m}
      - alertname: LofleetWritesRefused
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, community: makers}
            exp_annotations:
              summary: "town/makers refuses writes for lack of room."
              runbook_url: docs/runbooks.md#lofleetwritesrefused
      - {alertname: LofleetWritesRefused, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_store_transaction_seconds_bucket{le="0.1",namespace="town",community="makers"}'
        values: 0+10x9 90x39 100+10x59
      - series: 'lofleet_store_transaction_seconds_bucket{le="5",namespace="town",community="makers"}'
        values: 0+10x109
      - series: 'lofleet_store_transaction_seconds_bucket{le="+Inf",namespace="town",community="makers"}'
        values: 0+10x109
    alert_rule_test:
      - {alertname: LofleetCommitsSlow, eval_time: 9m}
      - alertname: LofleetCommitsSlow
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, community: makers}
            exp_annotations:
              summary: "Writes to the database of town/makers take more than a second."
              runbook_url: docs/runbooks.md#lofleetcommitsslow
      - {alertname: LofleetCommitsSlow, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_operator_resources{kind="Overlay",condition="Linked",status="False",reason="PeerUnlinked"}'
        values: 0x9 1x39 0x59
    alert_rule_test:
      - {alertname: LofleetPeerUnlinked, eval_time: 9m}
      - alertname: LofleetPeerUnlinked
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "An Overlay has no link to one of its peers."
              runbook_url: docs/runbooks.md#lofleetpeerunlinked
      - {alertname: LofleetPeerUnlinked, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_peer_backlog_events{namespace="town",community="makers"}'
        values: 3x9 5000x39 3x59
    alert_rule_test:
      - {alertname: LofleetPeerBacklog, eval_time: 9m}
      - alertname: LofleetPeerBacklog
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, community: makers}
            exp_annotations:
              summary: "town/makers and a peer are far behind each other."
              runbook_url: docs/runbooks.md#lofleetpeerbacklog
      - {alertname: LofleetPeerBacklog, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_operator_leader'
        values: 1x9 0x39 1x59
    alert_rule_test:
      - {alertname: LofleetOperatorDown, eval_time: 9m}
      - alertname: LofleetOperatorDown
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "No operator is acting."
              runbook_url: docs/runbooks.md#lofleetoperatordown
      - {alertname: LofleetOperatorDown, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_operator_errors_total'
        values: 0x9 1+1x39 40x59
    alert_rule_test:
      - {alertname: LofleetOperatorErrors, eval_time: 9m}
      - alertname: LofleetOperatorErrors
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The operator keeps failing to watch or to report."
              runbook_url: docs/runbooks.md#lofleetoperatorerrors
      - {alertname: LofleetOperatorErrors, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_gateway_stack_up{namespace="town",gateway="roof"}'
        values: 1x9 0x39 1x59
    alert_rule_test:
      - {alertname: LofleetGatewayDown, eval_time: 9m}
      - alertname: LofleetGatewayDown
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: town, gateway: roof}
            exp_annotations:
              summary: "Gateway town/roof does not answer, or its Reticulum does not run."
              runbook_url: docs/runbooks.md#lofleetgatewaydown
      - {alertname: LofleetGatewayDown, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_gateway_radio_up{namespace="town",gateway="roof"}'
        values: 1x9 0x39 1x59
    alert_rule_test:
      - {alertname: LofleetRadioDown, eval_time: 9m}
      - alertname: LofleetRadioDown
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: town, gateway: roof}
            exp_annotations:
              summary: "The radio of Gateway town/roof is not online."
              runbook_url: docs/runbooks.md#lofleetradiodown
      - {alertname: LofleetRadioDown, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_gateway_radio_airtime_left_seconds{namespace="town",gateway="roof"}'
        values: 300x9 10x39 300x59
      - series: 'lofleet_gateway_radio_airtime_limit_seconds{namespace="town",gateway="roof"}'
        values: 360x109
    alert_rule_test:
      - {alertname: LofleetAirtimeExhausted, eval_time: 9m}
      - alertname: LofleetAirtimeExhausted
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, gateway: roof}
            exp_annotations:
              summary: "Gateway town/roof has used more than 80% of its airtime for half an hour."
              runbook_url: docs/runbooks.md#lofleetairtimeexhausted
      - {alertname: LofleetAirtimeExhausted, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_gateway_radio_rssi_dbm{namespace="town",gateway="roof"}'
        values: -90x9 -125x39 -90x59
    alert_rule_test:
      - {alertname: LofleetRadioSignalWeak, eval_time: 9m}
      - alertname: LofleetRadioSignalWeak
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, gateway: roof}
            exp_annotations:
              summary: "Gateway town/roof barely hears the other radios."
              runbook_url: docs/runbooks.md#lofleetradiosignalweak
      - {alertname: LofleetRadioSignalWeak, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_gateway_backbone_peers{namespace="town",gateway="roof"}'
        values: 2x109
      - series: 'lofleet_gateway_backbone_peers_connected{namespace="town",gateway="roof"}'
        values: 2x9 1x39 2x59
    alert_rule_test:
      - {alertname: LofleetBackboneDown, eval_time: 9m}
      - alertname: LofleetBackboneDown
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, gateway: roof}
            exp_annotations:
              summary: "Gateway town/roof is not connected to one of its backbone peers."
              runbook_url: docs/runbooks.md#lofleetbackbonedown
      - {alertname: LofleetBackboneDown, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_gateway_archive_problem{namespace="town",gateway="roof",part="kubo"}'
        values: 0x9 1x39 0x59
      - series: 'lofleet_gateway_archive_problem{namespace="town",gateway="roof",part="pins"}'
        values: 1x109
    alert_rule_test:
      - {alertname: LofleetArchiveStuck, eval_time: 9m}
      - alertname: LofleetArchiveStuck
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, gateway: roof}
            exp_annotations:
              summary: "The archive of Gateway town/roof cannot pin or cannot publish."
              runbook_url: docs/runbooks.md#lofleetarchivestuck
      - {alertname: LofleetArchiveStuck, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_gateway_archive_pinned_bytes{namespace="town",gateway="roof"}'
        values: 10x9 95x39 10x59
      - series: 'lofleet_gateway_archive_quota_bytes{namespace="town",gateway="roof"}'
        values: 100x109
    alert_rule_test:
      - {alertname: LofleetArchiveNearlyFull, eval_time: 9m}
      - alertname: LofleetArchiveNearlyFull
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, gateway: roof}
            exp_annotations:
              summary: "The archive of Gateway town/roof has used more than 90% of its quota."
              runbook_url: docs/runbooks.md#lofleetarchivenearlyfull
      - {alertname: LofleetArchiveNearlyFull, eval_time: 100m}
  - interval: 1m
    input_series:
      - series: 'lofleet_gateway_radicle_node_up{namespace="town",gateway="roof"}'
        values: 1x9 0x39 1x59
    alert_rule_test:
      - {alertname: LofleetRadicleNodeDown, eval_time: 20m}
      - alertname: LofleetRadicleNodeDown
        eval_time: 48m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: town, gateway: roof}
            exp_annotations:
              summary: "The Radicle node of Gateway town/roof does not answer."
              runbook_url: docs/runbooks.md#lofleetradiclenodedown
      - {alertname: LofleetRadicleNodeDown, eval_time: 100m}
