# Prometheus rules for a scrape job named "wetink". docs/operating.md explains the metrics.

groups:
  - name: wetink
    rules:
      - alert: WetinkDown
        expr: up{job="wetink"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: WetinkZoneDown
        expr: wetink_zone_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.zone }} is not loaded or has expired"

      - alert: WetinkZoneBogus
        expr: wetink_ds_mismatch == 2
        labels: { severity: critical }
        annotations:
          summary: "No DS of {{ $labels.zone }} matches a key"

      - alert: WetinkStrayDs
        expr: wetink_ds_mismatch == 1
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "A DS of {{ $labels.zone }} matches no key"

      - alert: WetinkZoneFailing
        expr: wetink_zone_failing == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.zone }} has an error, which wetink status shows"

      - alert: WetinkZoneExpiring
        expr: wetink_zone_expiry_timestamp_seconds - time() < 86400 and wetink_zone_failing == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.zone }} cannot be refreshed and expires within a day"

      - alert: WetinkReloadFailed
        expr: wetink_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} serves old data after a failed reload"

      - alert: WetinkLogLinesDropped
        expr: increase(wetink_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops log lines, because its log is not read in time"

      - alert: WetinkKeyEventOverdue
        expr: time() - wetink_key_next_event_timestamp_seconds > 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A change to the keys of {{ $labels.zone }} is overdue"

      - alert: WetinkRolloverAwaitsParent
        expr: wetink_key_awaits_parent == 1
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "The rollover of {{ $labels.zone }} waits for a new DS at the parent"

      - alert: WetinkKeyHeldByGuard
        expr: wetink_key_change_waiting{reason="parent-ds"} unless ignoring(reason) wetink_key_awaits_parent == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.zone }} keeps a key that was to go, because the parent's DS needs it"

      - alert: WetinkBundleHeld
        expr: wetink_key_change_waiting{reason="bundle"}
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.zone }} holds a bundle back; see `wetink status` before the hold ends"

      - alert: WetinkBundlesRunningOut
        expr: wetink_key_bundle_expiry_timestamp_seconds{ksk_store="offline"} - time() < 28 * 86400
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.zone }} needs a new response from its offline KSK within four weeks"

      # This and the next go by the default `signature-validity` of two weeks.
      - alert: WetinkBundleNotRenewed
        expr: wetink_key_bundle_expiry_timestamp_seconds{ksk_store!="offline"} - time() < 7 * 86400
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gets no new signature of the keys of {{ $labels.zone }}"

      - alert: WetinkBundleExpiring
        expr: wetink_key_bundle_expiry_timestamp_seconds - time() < 3 * 86400
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.zone }} becomes bogus within three days, or is already"

      - alert: WetinkDsCheckFailing
        expr: wetink_ds_silent_resolvers > 0
        for: 3h
        labels: { severity: warning }
        annotations:
          summary: "A resolver gives no answer about the DS of {{ $labels.zone }}"

      - alert: WetinkNameServerDrift
        expr: wetink_name_server_drift > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} does not serve {{ $labels.zone }} with the present keys"

      - alert: WetinkSecondaryBehind
        expr: wetink_secondary_lag_seconds > 3600
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} has not taken the latest serial of {{ $labels.zone }}"

      - alert: WetinkSecondaryUnsigned
        expr: wetink_secondary_unsigned == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.server }} answers for {{ $labels.zone }} without signatures"

      - alert: WetinkPoolDown
        expr: >
          max without (member) (wetink_pool_member_healthy * (1 - wetink_pool_member_disabled)) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pool }} has no healthy {{ $labels.family }} member"

      - alert: WetinkPoolMemberUnhealthy
        expr: wetink_pool_member_healthy == 0 and wetink_pool_member_disabled == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.member }} fails the checks of {{ $labels.pool }}"

      - alert: WetinkAliasUnresolved
        expr: wetink_alias_resolved == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.alias }} has no addresses yet, and answers SERVFAIL"

      - alert: WetinkAliasStale
        expr: wetink_alias_age_seconds > 600 and wetink_alias_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.alias }} cannot be resolved, and answers with old addresses"

      - alert: WetinkComputedProblem
        expr: wetink_zone_computed_problems > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A range, pool or alias of {{ $labels.zone }} has a problem; see `wetink status`"

      - alert: WetinkShedding
        expr: rate(wetink_shed_total[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is asked for more denials than it can sign"

      - alert: WetinkDnstapDropping
        expr: wetink_dnstap_failing == 1 or rate(wetink_dnstap_dropped_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write all of its dnstap messages"

      - alert: WetinkServerFailures
        expr: rate(wetink_responses_total{rcode="SERVFAIL"}[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} answers SERVFAIL"

      - alert: WetinkSlow
        expr: histogram_quantile(0.99, rate(wetink_latency_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes over 0.1 s for one response in a hundred"
