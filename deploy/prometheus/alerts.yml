# docs/guides/monitoring.md says what to do about each. Test with: promtool test rules alerts.test.yml
groups:
  - name: streamvol-daemon
    rules:
      - alert: StreamvolDown
        expr: up{job="streamvol"} == 0 or absent(up{job="streamvol"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon cannot be scraped.

      - alert: StreamvolLinkDown
        expr: streamvol_link_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.role }} {{ $labels.link }} is not working.

      - alert: StreamvolDiskFull
        expr: streamvol_disk_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The state folder refuses writes, so no bars are taken.

      - alert: StreamvolFileDamaged
        expr: streamvol_damaged_files > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Stored files are damaged or missing; /api/status names them.

      - alert: StreamvolNotReady
        expr: |
          streamvol_ready == 0
          unless on (job, instance) (streamvol_link_up == 0 or streamvol_disk_writable == 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The daemon has not been ready for 15 minutes; /readyz says why.

      # Intraday, three bars' worth of trading time. For longer bars, one bar and a long weekend.
      - alert: StreamvolFeedStale
        expr: |
          streamvol_last_bar_trading_age_seconds
            > 3 * (streamvol_shortest_interval_seconds < 86400) + 60
          or streamvol_last_bar_age_seconds > streamvol_shortest_interval_seconds + 4 * 86400
          or (streamvol_last_bar_age_seconds > 900 and streamvol_series == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No bar has been accepted for {{ $value | humanizeDuration }}.

      # By its time, since a loss found at the start is there before the first scrape.
      - alert: StreamvolSessionLost
        expr: time() - (streamvol_session_lost_timestamp_seconds > 0) < 3600
        labels: {severity: critical}
        annotations:
          summary: The broker of {{ $labels.link }} has lost bars that it kept for the daemon.

      - alert: StreamvolSeriesSilent
        expr: streamvol_silent_series > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Bars are overdue for {{ $value }} series; /api/status names them.

      - alert: StreamvolCalendarEnding
        expr: streamvol_calendars_ending > 0
        labels: {severity: info}
        annotations:
          summary: A trading calendar ends within a month, or has ended.

      # Repeats are left out: they are the normal cost of delivering at least once.
      - alert: StreamvolRejections
        expr: |
          increase(streamvol_rejected_total{reason!~"duplicate|superseded"}[15m])
            > ignoring (reason) group_left 0.01 * increase(streamvol_bars_total[15m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: More than 1 in 100 bars is rejected as {{ $labels.reason }}.

      - alert: StreamvolBacklog
        expr: streamvol_backlog > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanize }} results are waiting for {{ $labels.link }}."

      - alert: StreamvolFallingBehind
        expr: streamvol_queue_depth{queue="intake"} > 500
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Bars arrive faster than the daemon takes them.

  # A week of raw samples for every series would be slow to read at each evaluation.
      # The daemon goes on with its old settings, but its next start would fail on the new.
      - alert: StreamvolReloadFailed
        expr: streamvol_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The settings could not be reloaded; /api/status says why.

  - name: streamvol-history
    interval: 2m
    rules:
      - record: series:streamvol_filter_sigma_annual_adjusted:max2m
        expr: max_over_time(streamvol_filter_sigma_annual_adjusted[2m])

  - name: streamvol-market
    interval: 1m
    rules:
      # The adjusted volatility is blind to the time of day, so the night and the open are no spike.
      - alert: StreamvolVolatilitySpike
        expr: |
          streamvol_filter_sigma_annual_adjusted
            > 1.5 * max_over_time(series:streamvol_filter_sigma_annual_adjusted:max2m[7d] offset 30m)
          and series:streamvol_filter_sigma_annual_adjusted:max2m offset 1d
        labels: {severity: info}
        annotations:
          summary: >-
            The volatility of {{ $labels.symbol }} {{ $labels.interval }} is
            {{ if $labels.changes }}{{ $value | printf "%.4g" }} points{{ else }}{{ $value | humanizePercentage }}{{ end }}
            a year, over 1.5 times its high of the past week.

      # Basel's rule puts a new series in the red zone for one or two early breaches.
      - alert: StreamvolTooManyBreaches
        expr: streamvol_backtest_breaches >= 3 and streamvol_backtest_zone == 2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            The 99% value at risk of {{ $labels.symbol }} {{ $labels.interval }} is in the red zone,
            with {{ $value }} recent breaches.

  - name: streamvol-books
    rules:
      - alert: StreamvolBookOverLimit
        expr: streamvol_book_over_limit == 1
        labels: {severity: critical}
        annotations:
          summary: The value at risk of the book {{ $labels.book }} is over its limit.

      # A row is often incomplete for a moment, until its last bar comes.
      - alert: StreamvolBookIncomplete
        expr: streamvol_book_missing_members and streamvol_book_incomplete == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            The book {{ $labels.book }} is missing {{ $value }} of its members;
            /api/books names them.

      # With no bar of any member there is no new row to be incomplete. As StreamvolFeedStale.
      - alert: StreamvolBookStalled
        expr: |
          (
            streamvol_book_trading_age_seconds > 3 * (streamvol_book_interval_seconds < 86400) + 60
            or time() - streamvol_book_end_timestamp_seconds
              > streamvol_book_interval_seconds + 4 * 86400
          )
          and streamvol_book_members > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The book {{ $labels.book }} has had no new row for {{ $value | humanizeDuration }}.
