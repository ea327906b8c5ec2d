# Prometheus alert rules for the --metrics endpoints of cachefs and jbod_server.
# Scrape them in a job whose name starts with jbod.
groups:
  - name: jbod
    rules:
      - alert: JbodDown
        expr: up{job=~"jbod.*"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. See whether its server or mount is running."

      - alert: JbodDataLost
        expr: cachefs_pool_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: "The pool of {{ $labels.source }} cannot read some data. `jbodadm scrub` names the files."

      - alert: JbodMemberAway
        expr: cachefs_member_current == 0 unless cachefs_member_resyncing == 1 unless on (job, instance, mount_point) cachefs_volume_healthy == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.source }} is without {{ $labels.member }}. Bring it back, or replace it."

      # A volume that is catching up is given the time that it needs.
      - alert: JbodVolumeUnhealthy
        expr: cachefs_volume_healthy == 0 unless delta(cachefs_volume_resync_remaining_bytes[10m]) < 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} is not healthy, and is not healing. `jbodadm status` says why."

      - alert: JbodPoolNearlyFull
        expr: cachefs_pool_free_bytes / (cachefs_pool_free_bytes + cachefs_pool_used_bytes) < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The pool of {{ $labels.source }} is over 90% full. Delete files or snapshots, or add a member."

      - alert: JbodDamageRepaired
        expr: increase(cachefs_volume_repaired_bytes_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} has repaired damaged data. Run `jbodadm scrub`, and check the disks."

      - alert: JbodChecksumFailures
        expr: increase(jbod_checksum_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk under {{ $labels.instance }} returns damaged pages. Scrub its volume, and check the disk."

      - alert: JbodCallsFailing
        expr: sum without (operation) (increase(cachefs_operation_errors_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Calls on {{ $labels.mount_point }} keep failing. The mount's log has the cause."

      - alert: JbodSnapshotsFailing
        expr: increase(cachefs_schedule_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} cannot take or thin its snapshots. `cachefs stats` says why."
