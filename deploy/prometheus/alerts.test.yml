# Each test has an instance `bad` that must fire, beside near misses that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: down for a minute, and not for one scrape
    interval: 1m
    input_series:
      - {series: 'up{job="streamvol", instance="bad"}', values: 1 0 0}
      - {series: 'up{job="streamvol", instance="restarting"}', values: 1 1 0}
      - {series: 'up{job="other", instance="other"}', values: 0 0 0}
    alert_rule_test:
      - alertname: StreamvolDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamvol, instance: bad}
            exp_annotations: {summary: The daemon cannot be scraped.}

  - name: no target at all
    interval: 1m
    alert_rule_test:
      - alertname: StreamvolDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamvol}
            exp_annotations: {summary: The daemon cannot be scraped.}

  - name: unready, with each cause reported once
    interval: 1m
    input_series:
      - {series: 'streamvol_ready{instance="bad"}', values: 0x20}
      - {series: 'streamvol_ready{instance="loading"}', values: _x10 0x10}
      - {series: 'streamvol_ready{instance="cut"}', values: 0x20}
      - {series: 'streamvol_ready{instance="full"}', values: 0x20}
      - {series: 'streamvol_link_up{instance="cut", role="source", link="feed"}', values: 0x20}
      - {series: 'streamvol_link_up{instance="cut", role="sink", link="blip"}', values: 1x18 0 0}
      - {series: 'streamvol_disk_writable{instance="full"}', values: 0x20}
      - {series: 'streamvol_disk_writable{instance="bad"}', values: 1x20}
    alert_rule_test:
      - alertname: StreamvolNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: The daemon has not been ready for 15 minutes; /readyz says why.
      - alertname: StreamvolLinkDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: cut, role: source, link: feed}
            exp_annotations: {summary: The source feed is not working.}
      - alertname: StreamvolDiskFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: full}
            exp_annotations: {summary: "The state folder refuses writes, so no bars are taken."}

  - name: damaged, and not merely being moved away
    interval: 1m
    input_series:
      - {series: 'streamvol_damaged_files{instance="bad"}', values: 0 0 2x3}
      - {series: 'streamvol_damaged_files{instance="moving"}', values: 0x4 1}
      - {series: 'streamvol_damaged_files{instance="sound"}', values: 0x5}
    alert_rule_test:
      - alertname: StreamvolFileDamaged
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: Stored files are damaged or missing; /api/status names them.

  - name: stale, and not merely shut or slow
    interval: 1m
    input_series:
      - {series: 'streamvol_shortest_interval_seconds{instance="bad"}', values: 60x2}
      - {series: 'streamvol_last_bar_trading_age_seconds{instance="bad"}', values: 300x2}
      - {series: 'streamvol_shortest_interval_seconds{instance="night"}', values: 60x2}
      - {series: 'streamvol_last_bar_trading_age_seconds{instance="night"}', values: 0x2}
      - {series: 'streamvol_last_bar_age_seconds{instance="night"}', values: 50000x2}
      - {series: 'streamvol_series{instance="night"}', values: 1x2}
      - {series: 'streamvol_shortest_interval_seconds{instance="hourly"}', values: 3600x2}
      - {series: 'streamvol_last_bar_trading_age_seconds{instance="hourly"}', values: 3700x2}
      - {series: 'streamvol_shortest_interval_seconds{instance="easter"}', values: 86400x2}
      - {series: 'streamvol_last_bar_trading_age_seconds{instance="easter"}', values: 345600x2}
      - {series: 'streamvol_last_bar_age_seconds{instance="easter"}', values: 345600x2}
      - {series: 'streamvol_shortest_interval_seconds{instance="daily"}', values: 86400x2}
      - {series: 'streamvol_last_bar_age_seconds{instance="daily"}', values: 518400x2}
      - {series: 'streamvol_series{instance="empty"}', values: 0x2}
      - {series: 'streamvol_last_bar_age_seconds{instance="empty"}', values: 1200x2}
    alert_rule_test:
      - alertname: StreamvolFeedStale
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: No bar has been accepted for 5m 0s.}
          - exp_labels: {severity: critical, instance: daily}
            exp_annotations: {summary: No bar has been accepted for 6d 0h 0m 0s.}
          - exp_labels: {severity: critical, instance: empty}
            exp_annotations: {summary: No bar has been accepted for 20m 0s.}

  - name: rejections, but not repeats or a rare bad bar
    interval: 1m
    input_series:
      - {series: 'streamvol_bars_total{instance="bad"}', values: 0+1000x20}
      - {series: 'streamvol_rejected_total{instance="bad", reason="bad_time"}', values: 0+20x20}
      - {series: 'streamvol_rejected_total{instance="bad", reason="late"}', values: 0+5x20}
      - {series: 'streamvol_rejected_total{instance="bad", reason="duplicate"}', values: 0+900x20}
      - {series: 'streamvol_bars_total{instance="idle"}', values: 0x20}
      - {series: 'streamvol_rejected_total{instance="idle", reason="late"}', values: 7x20}
    alert_rule_test:
      - alertname: StreamvolRejections
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: bad_time}
            exp_annotations: {summary: More than 1 in 100 bars is rejected as bad_time.}

  - name: queues that stay long, and not bursts
    interval: 1m
    input_series:
      - {series: 'streamvol_backlog{instance="bad", link="broker"}', values: 0+2000x10}
      - {series: 'streamvol_backlog{instance="burst", link="broker"}', values: 9000x6 0 9000x2}
      - {series: 'streamvol_queue_depth{instance="bad", queue="intake"}', values: 900x10}
      - {series: 'streamvol_queue_depth{instance="burst", queue="intake"}', values: 0x8 900 900}
      - {series: 'streamvol_queue_depth{instance="burst", queue="stream"}', values: 900x10}
    alert_rule_test:
      - alertname: StreamvolBacklog
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, link: broker}
            exp_annotations: {summary: 20k results are waiting for broker.}
      - alertname: StreamvolFallingBehind
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, queue: intake}
            exp_annotations: {summary: Bars arrive faster than the daemon takes them.}

  - name: a spike, and not yesterday's high again or a new series
    interval: 5m
    input_series:
      - series: streamvol_filter_sigma_annual_adjusted{symbol="BAD", interval="5m"}
        values: 0.2x298 0.5x10
      - series: streamvol_filter_sigma_annual_adjusted{symbol="YIELD", interval="5m", changes="absolute"}
        values: 0.2x298 0.5x10
      - series: streamvol_filter_sigma_annual_adjusted{symbol="AGAIN", interval="5m"}
        values: 0.2x10 0.5 0.5 0.2x285 0.5x10
      - series: streamvol_filter_sigma_annual_adjusted{symbol="NEW", interval="5m"}
        values: _x250 0.2x48 0.5x10
    alert_rule_test:
      - alertname: StreamvolVolatilitySpike
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: info, symbol: BAD, interval: 5m}
            exp_annotations:
              summary: >-
                The volatility of BAD 5m is 50% a year, over 1.5 times its high of the past week.
          - exp_labels: {severity: info, symbol: YIELD, interval: 5m, changes: absolute}
            exp_annotations:
              summary: >-
                The volatility of YIELD 5m is 0.5 points a year, over 1.5 times its high of the past week.
      - alertname: StreamvolVolatilitySpike
        eval_time: 25h40m
        exp_alerts: []

  - name: one series in the red zone, and not a yellow or a new one
    interval: 1m
    input_series:
      - {series: 'streamvol_backtest_breaches{symbol="BAD", interval="1d"}', values: 10x60}
      - {series: 'streamvol_backtest_zone{symbol="BAD", interval="1d"}', values: 2x60}
      - {series: 'streamvol_backtest_breaches{symbol="BAD", interval="1h"}', values: 9x60}
      - {series: 'streamvol_backtest_zone{symbol="BAD", interval="1h"}', values: 1x60}
      - {series: 'streamvol_backtest_breaches{symbol="NEW", interval="1d"}', values: 1x60}
      - {series: 'streamvol_backtest_zone{symbol="NEW", interval="1d"}', values: 2x60}
    alert_rule_test:
      - alertname: StreamvolTooManyBreaches
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, symbol: BAD, interval: 1d}
            exp_annotations:
              summary: The 99% value at risk of BAD 1d is in the red zone, with 10 recent breaches.

  - name: a session lost before the first scrape, for an hour
    interval: 1m
    input_series:
      - {series: 'streamvol_session_lost_timestamp_seconds{instance="bad", link="a"}', values: _x69 4140x5}
      - {series: 'streamvol_session_lost_timestamp_seconds{instance="past", link="a"}', values: 60x75}
      - {series: 'streamvol_session_lost_timestamp_seconds{instance="never", link="a"}', values: 0x75}
    alert_rule_test:
      - alertname: StreamvolSessionLost
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, link: a}
            exp_annotations: {summary: The broker of a has lost bars that it kept for the daemon.}

  - name: silence that lasts, and a calendar's end
    interval: 1m
    input_series:
      - {series: 'streamvol_silent_series{instance="bad"}', values: 2x20}
      - {series: 'streamvol_silent_series{instance="thin"}', values: 1x10 0 1x10}
      - {series: 'streamvol_calendars_ending{instance="bad"}', values: 1x20}
      - {series: 'streamvol_calendars_ending{instance="thin"}', values: 0x20}
    alert_rule_test:
      - alertname: StreamvolSeriesSilent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: Bars are overdue for 2 series; /api/status names them.}
      - alertname: StreamvolCalendarEnding
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: info, instance: bad}
            exp_annotations: {summary: "A trading calendar ends within a month, or has ended."}

  - name: a reload that failed, and one that was mended at once
    interval: 1m
    input_series:
      - {series: 'streamvol_last_reload_successful{instance="bad"}', values: 1x2 0x8}
      - {series: 'streamvol_last_reload_successful{instance="mended"}', values: 1x2 0x2 1x5}
    alert_rule_test:
      - alertname: StreamvolReloadFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: The settings could not be reloaded; /api/status says why.}

  - name: a book over its limit at once, and one that stays incomplete
    interval: 1m
    input_series:
      - {series: 'streamvol_book_over_limit{book="bad"}', values: 0x19 1}
      - {series: 'streamvol_book_over_limit{book="cut"}', values: 1x19 0}
      - {series: 'streamvol_book_incomplete{book="bad"}', values: 1x20}
      - {series: 'streamvol_book_missing_members{book="bad"}', values: 1x10 3x9}
      - {series: 'streamvol_book_incomplete{book="late"}', values: 1x10 0 1x8}
      - {series: 'streamvol_book_missing_members{book="late"}', values: 1x10 0 1x8}
    alert_rule_test:
      - alertname: StreamvolBookOverLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, book: bad}
            exp_annotations: {summary: The value at risk of the book bad is over its limit.}
      - alertname: StreamvolBookIncomplete
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, book: bad}
            exp_annotations: {summary: The book bad is missing 3 of its members; /api/books names them.}

  - name: a book with no new row, but not at night, over a weekend or when it is empty
    interval: 1m
    input_series:
      - {series: 'streamvol_book_interval_seconds{book="bad"}', values: 60x10}
      - {series: 'streamvol_book_trading_age_seconds{book="bad"}', values: 0+60x10}
      - {series: 'streamvol_book_members{book="bad"}', values: 2x10}
      - {series: 'streamvol_book_interval_seconds{book="night"}', values: 60x10}
      - {series: 'streamvol_book_trading_age_seconds{book="night"}', values: 0x10}
      - {series: 'streamvol_book_end_timestamp_seconds{book="night"}', values: -50000x10}
      - {series: 'streamvol_book_members{book="night"}', values: 2x10}
      - {series: 'streamvol_book_interval_seconds{book="daily"}', values: 86400x10}
      - {series: 'streamvol_book_end_timestamp_seconds{book="daily"}', values: -517800x10}
      - {series: 'streamvol_book_members{book="daily"}', values: 2x10}
      - {series: 'streamvol_book_interval_seconds{book="weekend"}', values: 86400x10}
      - {series: 'streamvol_book_trading_age_seconds{book="weekend"}', values: 345600x10}
      - {series: 'streamvol_book_end_timestamp_seconds{book="weekend"}', values: -345600x10}
      - {series: 'streamvol_book_members{book="weekend"}', values: 2x10}
      - {series: 'streamvol_book_interval_seconds{book="empty"}', values: 86400x10}
      - {series: 'streamvol_book_end_timestamp_seconds{book="empty"}', values: -517800x10}
      - {series: 'streamvol_book_members{book="empty"}', values: 0x10}
    alert_rule_test:
      - alertname: StreamvolBookStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, book: bad}
            exp_annotations: {summary: The book bad has had no new row for 10m 0s.}
          - exp_labels: {severity: critical, book: daily}
            exp_annotations: {summary: The book daily has had no new row for 6d 0h 0m 0s.}
