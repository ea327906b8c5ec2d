# For `promtool test rules`: each alert fires for its fault, not too soon, and not for what is harmless.
rule_files: [files/usr/share/jbod/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="jbod", instance="bad"}', values: 0x30}
      - {series: 'up{job="jbod", instance="restarted"}', values: 1 1 1 1 0 0 0 1x23}
      - {series: 'up{job="other", instance="foreign"}', values: 0x30}
    alert_rule_test:
      - {alertname: JbodDown, eval_time: 4m, exp_alerts: []}
      - alertname: JbodDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: jbod, instance: bad}
            exp_annotations: {summary: "bad does not answer. See whether its server or mount is running."}

  - interval: 1m
    input_series:
      - {series: 'cachefs_pool_lost_bytes{source="bad", mount_point="/bad"}', values: 0 0 4096x28}
      - {series: 'cachefs_pool_lost_bytes{source="good", mount_point="/good"}', values: 0x30}
    alert_rule_test:
      - {alertname: JbodDataLost, eval_time: 1m, exp_alerts: []}
      - alertname: JbodDataLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, source: bad, mount_point: /bad}
            exp_annotations: {summary: "The pool of bad cannot read some data. `jbodadm scrub` names the files."}

  - interval: 1m
    input_series:
      - {series: 'cachefs_volume_healthy{source="bad", mount_point="/bad"}', values: 0x30}
      - {series: 'cachefs_member_current{source="bad", mount_point="/bad", member="away"}', values: 0x30}
      - {series: 'cachefs_member_resyncing{source="bad", mount_point="/bad", member="away"}', values: 0x30}
      - {series: 'cachefs_member_current{source="bad", mount_point="/bad", member="back"}', values: 0x30}
      - {series: 'cachefs_member_resyncing{source="bad", mount_point="/bad", member="back"}', values: 1x30}
      - {series: 'cachefs_volume_healthy{source="good", mount_point="/good"}', values: 1x30}
      - {series: 'cachefs_member_current{source="good", mount_point="/good", member="leaving"}', values: 0x30}
    alert_rule_test:
      - {alertname: JbodMemberAway, eval_time: 4m, exp_alerts: []}
      - alertname: JbodMemberAway
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, source: bad, mount_point: /bad, member: away}
            exp_annotations: {summary: "bad is without away. Bring it back, or replace it."}

  - interval: 1m
    input_series:
      - {series: 'cachefs_volume_healthy{source="bad", mount_point="/bad"}', values: 0x30}
      - {series: 'cachefs_volume_resync_remaining_bytes{source="bad", mount_point="/bad"}', values: 900x30}
      - {series: 'cachefs_volume_healthy{source="good", mount_point="/good"}', values: 0x30}
      - {series: 'cachefs_volume_resync_remaining_bytes{source="good", mount_point="/good"}', values: 900-10x30}
    alert_rule_test:
      - {alertname: JbodVolumeUnhealthy, eval_time: 14m, exp_alerts: []}
      - alertname: JbodVolumeUnhealthy
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad, mount_point: /bad}
            exp_annotations: {summary: "bad is not healthy, and is not healing. `jbodadm status` says why."}

  - interval: 1m
    input_series:
      - {series: 'cachefs_pool_free_bytes{source="bad", mount_point="/bad"}', values: 9x30}
      - {series: 'cachefs_pool_used_bytes{source="bad", mount_point="/bad"}', values: 91x30}
      - {series: 'cachefs_pool_free_bytes{source="good", mount_point="/good"}', values: 11x30}
      - {series: 'cachefs_pool_used_bytes{source="good", mount_point="/good"}', values: 89x30}
    alert_rule_test:
      - {alertname: JbodPoolNearlyFull, eval_time: 14m, exp_alerts: []}
      - alertname: JbodPoolNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad, mount_point: /bad}
            exp_annotations: {summary: "The pool of bad is over 90% full. Delete files or snapshots, or add a member."}

  - interval: 1m
    input_series:
      - {series: 'cachefs_volume_repaired_bytes_total{source="bad", mount_point="/bad"}', values: 0 0 0 4096x27}
      - {series: 'cachefs_volume_repaired_bytes_total{source="good", mount_point="/good"}', values: 4096 4096 0x28}
    alert_rule_test:
      - {alertname: JbodDamageRepaired, eval_time: 2m, exp_alerts: []}
      - alertname: JbodDamageRepaired
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad, mount_point: /bad}
            exp_annotations: {summary: "bad has repaired damaged data. Run `jbodadm scrub`, and check the disks."}

  - interval: 1m
    input_series:
      - {series: 'jbod_checksum_failures_total{instance="bad"}', values: 0 0 0 1x27}
      - {series: 'jbod_checksum_failures_total{instance="good"}', values: 5x30}
    alert_rule_test:
      - {alertname: JbodChecksumFailures, eval_time: 2m, exp_alerts: []}
      - alertname: JbodChecksumFailures
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "The disk under bad returns damaged pages. Scrub its volume, and check the disk."}

  - interval: 1m
    input_series:
      - {series: 'cachefs_operation_errors_total{source="bad", mount_point="/bad", operation="write"}', values: 0+1x30}
      - {series: 'cachefs_operation_errors_total{source="good", mount_point="/good", operation="write"}', values: 0 1x29}
    alert_rule_test:
      - {alertname: JbodCallsFailing, eval_time: 9m, exp_alerts: []}
      - alertname: JbodCallsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad, mount_point: /bad}
            exp_annotations: {summary: "Calls on /bad keep failing. The mount's log has the cause."}

  - interval: 1m
    input_series:
      - {series: 'cachefs_schedule_failures_total{source="bad", mount_point="/bad"}', values: 0+1x30}
      - {series: 'cachefs_schedule_failures_total{source="good", mount_point="/good"}', values: 0 1x29}
    alert_rule_test:
      - {alertname: JbodSnapshotsFailing, eval_time: 9m, exp_alerts: []}
      - alertname: JbodSnapshotsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, source: bad, mount_point: /bad}
            exp_annotations: {summary: "bad cannot take or thin its snapshots. `cachefs stats` says why."}
