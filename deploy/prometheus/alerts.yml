# Explained in docs/monitoring.md, and tested by `promtool test rules alerts.test.yml`.
groups:
  - name: phasemend-service
    rules:
      - alert: PhasemendDown
        expr: up{job="phasemend"} == 0 or absent(up{job="phasemend"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.instance \"phasemend\" }} cannot be scraped."

      - alert: PhasemendBrokerDisconnected
        expr: phasemend_mqtt_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not connected to the MQTT broker."

      - alert: PhasemendEventsDropped
        expr: increase(phasemend_mqtt_dropped_total{queue="events"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} lost slip events because their queue was full."

      - alert: PhasemendObservationsDropped
        expr: rate(phasemend_mqtt_dropped_total{queue="observations"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping observations that the broker does not take."

      - alert: PhasemendMostStationsDown
        # Three, so that a very small network still names the station.
        expr: avg(phasemend_station_up) < 0.5 and sum(1 - phasemend_station_up) >= 3
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the stations are up."

      - alert: PhasemendNoStations
        # Over all shards: one of them may well have none.
        expr: sum(phasemend_stations) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The service has no stations.

      - alert: PhasemendProcessingSlow
        expr: >-
          histogram_quantile(0.99,
            sum by (instance, le) (rate(phasemend_processing_latency_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds one epoch in a hundred for over 0.5 s."

      - alert: PhasemendCoreFull
        expr: rate(process_cpu_seconds_total{job="phasemend"}[5m]) > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A process of {{ $labels.instance }} uses {{ $value | humanizePercentage }} of its core."

      - alert: PhasemendFileLimitNear
        expr: process_open_fds{job="phasemend"} / process_max_fds{job="phasemend"} > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A process of {{ $labels.instance }} is at {{ $value | humanizePercentage }} of its open-file limit."

      - alert: PhasemendConfigRefused
        expr: phasemend_config_reload_success == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new config, and would not start with it."

      - alert: PhasemendWorkerRestarted
        expr: increase(phasemend_worker_restarts_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A worker of {{ $labels.instance }} died, and its stations' arcs restarted."

      - alert: PhasemendEphemerisSourceDown
        expr: phasemend_ephemeris_source_up == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no ephemerides from {{ $labels.source }}."

      - alert: PhasemendStateUnwritable
        expr: phasemend_state_unwritable > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot save its state, so a restart will break every arc."

      - alert: PhasemendStandbyOnly
        expr: count(phasemend_station_state{state="standby"} unless on (station) phasemend_station_up)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} stations wait for a copy of the service that is not scraped."

      - alert: PhasemendArchiveFailing
        # One alert for a disk. One that is slow only now and then may work at every scrape, but loses epochs;
        # a restart alone can cost a station one or two.
        expr: count by (instance) (phasemend_archive_up == 0 or increase(phasemend_archive_lost_epochs_total[10m]) > 5)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails to archive {{ $value }} of its stations. Is the disk full or slow?"

      - alert: PhasemendPushDown
        # One alert for a caster. A station without epochs has nothing to push.
        expr: >-
          count by (caster) (label_replace(
            phasemend_push_up == 0 and on (station) phasemend_station_up == 1,
            "caster", "$1", "target", ".*?://([^/]*).*"))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.caster }} does not take {{ $value }} of the streams pushed to it."

      - alert: PhasemendPushSlow
        expr: >-
          rate(phasemend_push_dropped_epochs_total[2m]) > 0
          unless on (instance) (phasemend_push_up == 0 and on (station) phasemend_station_up == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping epochs that a caster takes too slowly."

  # `by (station)` drops the instance, so that an alert follows its station to another shard.
  - name: phasemend-stations
    rules:
      - alert: PhasemendStationSilent
        # A caster's outage is one alert, not one for each of its stations.
        expr: >-
          min by (station) (phasemend_last_epoch_age_seconds) > 300
          unless on () ALERTS{alertname="PhasemendMostStationsDown"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} has sent no epoch for over 5 minutes."

      - alert: PhasemendStationLate
        expr: >-
          min by (station) (phasemend_stream_latency_seconds) > 10
          and on (station) phasemend_station_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }}'s epochs arrive {{ $value | humanizeDuration }} late."

      - alert: PhasemendStationOftenLate
        expr: >-
          min by (station) (phasemend_arrival_latency_seconds{quantile="0.95"}) > 5
          and on (station) phasemend_station_up == 1
          unless on (station) phasemend_arrival_latency_seconds{quantile="0.5"} > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One in twenty of {{ $labels.station }}'s epochs is {{ $value | humanizeDuration }} late, or more."

      - alert: PhasemendStationIncomplete
        # It waits for longer than its window, and not during a long silence, so one outage never fires it.
        expr: >-
          sum by (station) (rate(phasemend_epochs_total[10m]))
          / sum by (station) (rate(phasemend_expected_epochs_total[10m])) < 0.95
          unless on (station) min by (station) (phasemend_last_epoch_age_seconds) > 180
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of {{ $labels.station }}'s epochs arrive."

      - alert: PhasemendStationFlapping
        expr: round(sum by (station) (increase(phasemend_outages_total[1h]))) >= 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} has had {{ $value }} outages within an hour."

      - alert: PhasemendStationCorrupt
        expr: >-
          sum by (station) (rate(phasemend_crc_errors_total[5m]) + rate(phasemend_malformed_frames_total[5m]))
          > 0.01 * sum by (station) (rate(phasemend_frames_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} has over one damaged frame for a hundred good ones."

      - alert: PhasemendStationUnchecked
        expr: >-
          sum by (station) (rate(phasemend_unchecked_signals_total[5m]))
          / sum by (station) (rate(phasemend_observed_signals_total[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.station }}'s signals pass unchecked."

      - alert: PhasemendStationFlagging
        # About one a minute for every satellite in view. A healthy 30 s stream can have a few a minute.
        expr: 60 * sum by (station) (rate(phasemend_slips_total{outcome="flagged"}[10m])) > 30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} has {{ $value | printf \"%.0f\" }} flagged slips a minute."

      - alert: PhasemendStationMoved
        # The series outlasts the motion by ten minutes, so one between two scrapes is not missed.
        expr: max by (station) (phasemend_displacement_meters)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }}'s antenna moves or has just moved, by {{ $value | printf \"%.3f\" }} m."

      - alert: PhasemendPositionWrong
        expr: >-
          max by (station) (phasemend_position_offset_meters)
          and on (station) phasemend_position_wrong == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }}'s antenna is {{ $value | printf \"%.1f\" }} m from its announced position."

      - alert: PhasemendIonosphereDisturbed
        # The mean keeps one alert firing while the ROTI crosses the limit back and forth.
        expr: max by (station) (avg_over_time(phasemend_roti_tecu_per_minute[10m])) >= 1
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "The ionosphere over {{ $labels.station }} is disturbed: ROTI is {{ $value | printf \"%.1f\" }} TECU/min."

      - alert: PhasemendRepairsSuspended
        # A limit on long gaps alone is normal at a rough site.
        expr: min by (station) (phasemend_repairs_suspended_from_gap_seconds) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }}'s self-check has stopped all repairs."

      - alert: PhasemendStationNotice
        expr: max by (station) (phasemend_station_notices) > 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.station }}'s data has a fault, which its status names."

      - alert: PhasemendStationRestarted
        expr: sum by (station) (increase(phasemend_station_restarts_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} was restarted after an exception."

      - alert: PhasemendStationChanged
        expr: sum by (station) (increase(phasemend_station_changes_total[10m])) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.station }} changed its id, position, time or MSM level."

      - alert: PhasemendStationDuplicated
        expr: count by (station) (phasemend_station_up) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} processes publish {{ $labels.station }}, each with its own corrections."
