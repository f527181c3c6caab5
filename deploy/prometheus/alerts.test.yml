# promtool test rules alerts.test.yml
# Each test has an instance `a` or a station `BAD` that must fire, and a near miss that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a dead process, a quick restart and another job
    interval: 1m
    input_series:
      - {series: 'up{instance="a", job="phasemend"}', values: 1 0x10}
      - {series: 'up{instance="b", job="phasemend"}', values: 1 1 1 1 0 0 1x5}
      - {series: 'up{instance="c", job="other"}', values: 0x10}
    alert_rule_test:
      - eval_time: 5m
        alertname: PhasemendDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: phasemend}
            exp_annotations: {summary: "a cannot be scraped."}

  - name: no target at all
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x10}
    alert_rule_test:
      - eval_time: 5m
        alertname: PhasemendDown
        exp_alerts:
          - exp_labels: {severity: critical, job: phasemend}
            exp_annotations: {summary: "phasemend cannot be scraped."}

  - name: the broker gone, and briefly gone
    interval: 1m
    input_series:
      - {series: 'phasemend_mqtt_connected{instance="a"}', values: 1 0x10}
      - {series: 'phasemend_mqtt_connected{instance="b"}', values: 1 1 1 1 0 0 1x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: PhasemendBrokerDisconnected
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a is not connected to the MQTT broker."}

  - name: one lost event is enough
    interval: 1m
    input_series:
      - {series: 'phasemend_mqtt_dropped_total{instance="a", queue="events"}', values: 0x3 1x20}
      - {series: 'phasemend_mqtt_dropped_total{instance="b", queue="events"}', values: 7x20}
    alert_rule_test:
      - eval_time: 5m
        alertname: PhasemendEventsDropped
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, queue: events}
            exp_annotations: {summary: "a lost slip events because their queue was full."}
      - {eval_time: 20m, alertname: PhasemendEventsDropped, exp_alerts: []}

  - name: observations dropped steadily, and once
    interval: 1m
    input_series:
      - {series: 'phasemend_mqtt_dropped_total{instance="a", queue="observations"}', values: 0+100x10}
      - {series: 'phasemend_mqtt_dropped_total{instance="b", queue="observations"}', values: 0x5 900x5}
    alert_rule_test:
      - eval_time: 8m
        alertname: PhasemendObservationsDropped
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, queue: observations}
            exp_annotations: {summary: "a keeps dropping observations that the broker does not take."}
      - {eval_time: 8m, alertname: PhasemendEventsDropped, exp_alerts: []}

  - name: a caster's outage is one alert, and what stays down afterwards is named
    interval: 1m
    input_series:
      - {series: 'phasemend_station_up{station="BAD"}', values: 0x20}
      - {series: 'phasemend_station_up{station="B"}', values: 0x10 1x10}
      - {series: 'phasemend_station_up{station="C"}', values: 0x10 1x10}
      - {series: 'phasemend_station_up{station="D"}', values: 1x20}
      - {series: 'phasemend_last_epoch_age_seconds{station="BAD"}', values: 0+60x20}
      - {series: 'phasemend_last_epoch_age_seconds{station="B"}', values: 0+60x10 1x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: PhasemendMostStationsDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Only 25% of the stations are up."}
      - {eval_time: 10m, alertname: PhasemendStationSilent, exp_alerts: []}
      - {eval_time: 15m, alertname: PhasemendMostStationsDown, exp_alerts: []}
      - eval_time: 15m
        alertname: PhasemendStationSilent
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD has sent no epoch for over 5 minutes."}

  - name: a network of one station
    interval: 1m
    input_series:
      - {series: 'phasemend_station_up{station="BAD"}', values: 0x10}
      - {series: 'phasemend_last_epoch_age_seconds{station="BAD"}', values: 0+60x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: PhasemendMostStationsDown, exp_alerts: []}
      - {eval_time: 5m, alertname: PhasemendStationSilent, exp_alerts: []}
      - eval_time: 10m
        alertname: PhasemendStationSilent
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD has sent no epoch for over 5 minutes."}

  - name: one empty shard, then all
    interval: 1m
    input_series:
      - {series: 'phasemend_stations{instance="a"}', values: 0x20}
      - {series: 'phasemend_stations{instance="b"}', values: 2x10 0x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: PhasemendNoStations, exp_alerts: []}
      - eval_time: 20m
        alertname: PhasemendNoStations
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The service has no stations."}

  - name: 5 % and 0.5 % of epochs slow
    interval: 1m
    input_series:
      - {series: 'phasemend_processing_latency_seconds_bucket{instance="a", le="0.5"}', values: 0+950x20}
      - {series: 'phasemend_processing_latency_seconds_bucket{instance="b", le="0.5"}', values: 0+995x20}
      - {series: 'phasemend_processing_latency_seconds_bucket{instance="a", le="2.5"}', values: 0+1000x20}
      - {series: 'phasemend_processing_latency_seconds_bucket{instance="b", le="2.5"}', values: 0+1000x20}
      - {series: 'phasemend_processing_latency_seconds_bucket{instance="a", le="+Inf"}', values: 0+1000x20}
      - {series: 'phasemend_processing_latency_seconds_bucket{instance="b", le="+Inf"}', values: 0+1000x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: PhasemendProcessingSlow
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a holds one epoch in a hundred for over 0.5 s."}

  - name: 90 % and 80 % of a core
    interval: 1m
    input_series:
      - {series: 'process_cpu_seconds_total{instance="a", job="phasemend"}', values: 0+54x20}
      - {series: 'process_cpu_seconds_total{instance="b", job="phasemend"}', values: 0+48x20}
    alert_rule_test:
      - eval_time: 20m
        alertname: PhasemendCoreFull
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: phasemend}
            exp_annotations: {summary: "A process of a uses 90% of its core."}

  - name: open files
    interval: 1m
    input_series:
      - {series: 'process_open_fds{instance="a", job="phasemend"}', values: 950x10}
      - {series: 'process_open_fds{instance="b", job="phasemend"}', values: 850x10}
      - {series: 'process_max_fds{instance="a", job="phasemend"}', values: 1000x10}
      - {series: 'process_max_fds{instance="b", job="phasemend"}', values: 1000x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: PhasemendFileLimitNear
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: phasemend}
            exp_annotations: {summary: "A process of a is at 95% of its open-file limit."}

  - name: a bad config left in place, and one put right
    interval: 1m
    input_series:
      - {series: 'phasemend_config_reload_success{instance="a"}', values: 1 0x10}
      - {series: 'phasemend_config_reload_success{instance="b"}', values: 1 0x3 1x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: PhasemendConfigRefused
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a refused its new config, and would not start with it."}

  - name: a worker's restart, and a counter's reset
    interval: 1m
    input_series:
      - {series: 'phasemend_worker_restarts_total{instance="a"}', values: 0x3 1x10}
      - {series: 'phasemend_worker_restarts_total{instance="b"}', values: 2x3 0x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: PhasemendWorkerRestarted
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "A worker of a died, and its stations' arcs restarted."}

  - name: ephemerides gone for long, and for a while
    interval: 1m
    input_series:
      - {series: 'phasemend_ephemeris_source_up{instance="a", source="EPH"}', values: 0x40}
      - {series: 'phasemend_ephemeris_source_up{instance="b", source="EPH"}', values: 1x20 0x20}
    alert_rule_test:
      - eval_time: 40m
        alertname: PhasemendEphemerisSourceDown
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, source: EPH}
            exp_annotations: {summary: "a gets no ephemerides from EPH."}

  - name: late epochs, and the last latency of a station that is down
    interval: 1m
    input_series:
      - {series: 'phasemend_stream_latency_seconds{station="BAD"}', values: 18x20}
      - {series: 'phasemend_stream_latency_seconds{station="FINE"}', values: 18x20}
      - {series: 'phasemend_station_up{station="BAD"}', values: 1x20}
      - {series: 'phasemend_station_up{station="FINE"}', values: 0x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: PhasemendStationLate
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD's epochs arrive 18s late."}

  - name: a long tail of latency, a short one, and a station that is always late
    interval: 1m
    input_series:
      - {series: 'phasemend_arrival_latency_seconds{station="BAD", quantile="0.5"}', values: 1x20}
      - {series: 'phasemend_arrival_latency_seconds{station="BAD", quantile="0.95"}', values: 8x20}
      - {series: 'phasemend_arrival_latency_seconds{station="FINE", quantile="0.95"}', values: 3x20}
      - {series: 'phasemend_arrival_latency_seconds{station="FINE", quantile="0.99"}', values: 8x20}
      - {series: 'phasemend_arrival_latency_seconds{station="LATE", quantile="0.5"}', values: 18x20}
      - {series: 'phasemend_arrival_latency_seconds{station="LATE", quantile="0.95"}', values: 19x20}
      - {series: 'phasemend_station_up{station="BAD"}', values: 1x20}
      - {series: 'phasemend_station_up{station="FINE"}', values: 1x20}
      - {series: 'phasemend_station_up{station="LATE"}', values: 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: PhasemendStationOftenLate
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "One in twenty of BAD's epochs is 8s late, or more."}

  - name: a tenth of the epochs missing, a few, and one long outage
    interval: 1m
    input_series:
      - {series: 'phasemend_epochs_total{station="BAD"}', values: 1000+54x40}
      - {series: 'phasemend_epochs_total{station="FINE"}', values: 1000+59x40}
      - {series: 'phasemend_epochs_total{station="ONCE"}', values: 1000x20 1060+60x20}
      - {series: 'phasemend_expected_epochs_total{station="BAD"}', values: 1000+60x40}
      - {series: 'phasemend_expected_epochs_total{station="FINE"}', values: 1000+60x40}
      - {series: 'phasemend_expected_epochs_total{station="ONCE"}', values: 1000+60x40}
      - {series: 'phasemend_last_epoch_age_seconds{station="ONCE"}', values: 0+60x20 1x20}
    alert_rule_test:
      - eval_time: 19m
        alertname: PhasemendStationIncomplete
        exp_alerts: &incomplete
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "Only 90% of BAD's epochs arrive."}
      - {eval_time: 27m, alertname: PhasemendStationIncomplete, exp_alerts: *incomplete}

  - name: six outages in an hour, and four
    interval: 10m
    input_series:
      - {series: 'phasemend_outages_total{station="BAD"}', values: 3+1x8}
      - {series: 'phasemend_outages_total{station="FINE"}', values: 9 9 9 9 9+1x4}
    alert_rule_test:
      - eval_time: 80m
        alertname: PhasemendStationFlapping
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD has had 6 outages within an hour."}

  - name: 2 % and 0.5 % of frames damaged
    interval: 1m
    input_series:
      - {series: 'phasemend_frames_total{station="BAD"}', values: 0+200x20}
      - {series: 'phasemend_frames_total{station="FINE"}', values: 0+200x20}
      - {series: 'phasemend_crc_errors_total{station="BAD"}', values: 0+2x20}
      - {series: 'phasemend_crc_errors_total{station="FINE"}', values: 0+1x20}
      - {series: 'phasemend_malformed_frames_total{station="BAD"}', values: 0+2x20}
      - {series: 'phasemend_malformed_frames_total{station="FINE"}', values: 0x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: PhasemendStationCorrupt
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD has over one damaged frame for a hundred good ones."}

  - name: all signals unchecked, and some
    interval: 1m
    input_series:
      - {series: 'phasemend_observed_signals_total{station="BAD"}', values: 0+100x20}
      - {series: 'phasemend_observed_signals_total{station="FINE"}', values: 0+100x20}
      - {series: 'phasemend_unchecked_signals_total{station="BAD"}', values: 0+100x20}
      - {series: 'phasemend_unchecked_signals_total{station="FINE"}', values: 0+30x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: PhasemendStationUnchecked
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "100% of BAD's signals pass unchecked."}

  - name: many flags, and many repairs
    interval: 1m
    input_series:
      - {series: 'phasemend_slips_total{station="BAD", outcome="flagged"}', values: 0+120x30}
      - {series: 'phasemend_slips_total{station="FINE", outcome="flagged"}', values: 0+25x30}
      - {series: 'phasemend_slips_total{station="BAD", outcome="repaired"}', values: 0x30}
      - {series: 'phasemend_slips_total{station="FINE", outcome="repaired"}', values: 0+120x30}
    alert_rule_test:
      - eval_time: 30m
        alertname: PhasemendStationFlagging
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD has 120 flagged slips a minute."}

  - name: a restart and a change, lately and long ago
    interval: 1m
    input_series:
      - {series: 'phasemend_station_restarts_total{station="BAD"}', values: 0x3 1x10}
      - {series: 'phasemend_station_restarts_total{station="FINE"}', values: 1x10}
      - {series: 'phasemend_station_changes_total{station="BAD"}', values: 0x3 1x10}
      - {series: 'phasemend_station_changes_total{station="FINE"}', values: 1x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: PhasemendStationRestarted
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD was restarted after an exception."}
      - eval_time: 8m
        alertname: PhasemendStationChanged
        exp_alerts:
          - exp_labels: {severity: info, station: BAD}
            exp_annotations: {summary: "BAD changed its id, position, time or MSM level."}

  - name: a station on two shards, and one that moved
    interval: 1m
    input_series:
      - {series: 'phasemend_station_up{station="BAD", instance="a"}', values: 1x10}
      - {series: 'phasemend_station_up{station="FINE", instance="a"}', values: 1x4 stale}
      - {series: 'phasemend_station_up{station="BAD", instance="b"}', values: 1x10}
      - {series: 'phasemend_station_up{station="FINE", instance="b"}', values: _x4 1x6}
    alert_rule_test:
      - eval_time: 8m
        alertname: PhasemendStationDuplicated
        exp_alerts:
          - exp_labels: {severity: critical, station: BAD}
            exp_annotations: {summary: "2 processes publish BAD, each with its own corrections."}

  - name: a state folder that stays full, and a notice
    interval: 1m
    input_series:
      - {series: 'phasemend_state_unwritable{instance="a"}', values: 0 1x10}
      - {series: 'phasemend_state_unwritable{instance="b"}', values: 0 1x3 0x10}
      - {series: 'phasemend_station_notices{station="BAD"}', values: 0 2x10}
      - {series: 'phasemend_station_notices{station="FINE"}', values: 0x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: PhasemendStateUnwritable
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot save its state, so a restart will break every arc."}
      - eval_time: 8m
        alertname: PhasemendStationNotice
        exp_alerts:
          - exp_labels: {severity: info, station: BAD}
            exp_annotations: {summary: "BAD's data has a fault, which its status names."}

  - name: a standby beside its first copy, then without it
    interval: 1m
    input_series:
      - {series: 'phasemend_station_state{station="A", instance="b", state="standby"}', values: 1x20}
      - {series: 'phasemend_station_state{station="B", instance="b", state="standby"}', values: 1x20}
      - {series: 'phasemend_station_up{station="A", instance="a"}', values: 1x10 stale}
      - {series: 'phasemend_station_up{station="B", instance="a"}', values: 1x10 stale}
    alert_rule_test:
      - {eval_time: 10m, alertname: PhasemendStandbyOnly, exp_alerts: []}
      - eval_time: 18m
        alertname: PhasemendStandbyOnly
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "2 stations wait for a copy of the service that is not scraped."}

  - name: a full disk, one that was slow between two scrapes, and a restart
    interval: 1m
    input_series:
      - {series: 'phasemend_archive_up{instance="a", station="A"}', values: 1 0x10}
      - {series: 'phasemend_archive_up{instance="a", station="B"}', values: 1 0x10}
      - {series: 'phasemend_archive_up{instance="b", station="C"}', values: 1x10}
      - {series: 'phasemend_archive_up{instance="c", station="D"}', values: 1x10}
      - {series: 'phasemend_archive_lost_epochs_total{instance="a", station="A"}', values: 0+60x10}
      - {series: 'phasemend_archive_lost_epochs_total{instance="b", station="C"}', values: 0x3 40x10}
      - {series: 'phasemend_archive_lost_epochs_total{instance="c", station="D"}', values: 0x3 2x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: PhasemendArchiveFailing
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a fails to archive 2 of its stations. Is the disk full or slow?"}
          - exp_labels: {severity: critical, instance: b}
            exp_annotations: {summary: "b fails to archive 1 of its stations. Is the disk full or slow?"}

  - name: a dead caster, a slow one, and a station with nothing to push
    interval: 1m
    input_series:
      - {series: 'phasemend_push_up{instance="a", station="A", target="ntrip://dead:2101/A"}', values: 0x20}
      - {series: 'phasemend_push_up{instance="a", station="B", target="ntrip://dead:2101/B"}', values: 0x20}
      - {series: 'phasemend_push_up{instance="a", station="C", target="ntrip://fine:2101/C"}', values: 0x20}
      - {series: 'phasemend_push_up{instance="b", station="D", target="ntrip://slow:2101/D"}', values: 1x20}
      - {series: 'phasemend_station_up{station="A"}', values: 1x20}
      - {series: 'phasemend_station_up{station="B"}', values: 1x20}
      - {series: 'phasemend_station_up{station="C"}', values: 0x20}
      - {series: 'phasemend_station_up{station="D"}', values: 1x20}
      - {series: 'phasemend_push_dropped_epochs_total{instance="a"}', values: 0+120x20}
      - {series: 'phasemend_push_dropped_epochs_total{instance="b"}', values: 0+10x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: PhasemendPushDown
        exp_alerts:
          - exp_labels: {severity: warning, caster: "dead:2101"}
            exp_annotations: {summary: "dead:2101 does not take 2 of the streams pushed to it."}
      - eval_time: 15m
        alertname: PhasemendPushSlow
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations: {summary: "b keeps dropping epochs that a caster takes too slowly."}

  - name: a motion, and repairs that stay suspended
    interval: 1m
    input_series:
      - {series: 'phasemend_displacement_meters{station="BAD"}', values: _x5 0.25x10 stale}
      - {series: 'phasemend_repairs_suspended_from_gap_seconds{station="BAD"}', values: 0x20}
      - {series: 'phasemend_repairs_suspended_from_gap_seconds{station="FINE"}', values: 50x20}
    alert_rule_test:
      - eval_time: 5m
        alertname: PhasemendStationMoved
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD's antenna moves or has just moved, by 0.250 m."}
      - {eval_time: 18m, alertname: PhasemendStationMoved, exp_alerts: []}
      - eval_time: 18m
        alertname: PhasemendRepairsSuspended
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD's self-check has stopped all repairs."}

  - name: a wrong position, an early estimate that is not yet sure, and a regional datum
    interval: 1m
    input_series:
      - {series: 'phasemend_position_offset_meters{station="BAD"}', values: 5.2x10}
      - {series: 'phasemend_position_wrong{station="BAD"}', values: 1x10}
      - {series: 'phasemend_position_offset_meters{station="FINE"}', values: 6x7 1.6x3}
      - {series: 'phasemend_position_wrong{station="FINE"}', values: 0x10}
    alert_rule_test:
      - eval_time: 6m
        alertname: PhasemendPositionWrong
        exp_alerts:
          - exp_labels: {severity: warning, station: BAD}
            exp_annotations: {summary: "BAD's antenna is 5.2 m from its announced position."}

  - name: a disturbed ionosphere, and one high window on a quiet day
    interval: 1m
    input_series:
      - {series: 'phasemend_roti_tecu_per_minute{station="BAD"}', values: 0.1x4 2x20}
      - {series: 'phasemend_roti_tecu_per_minute{station="FINE"}', values: 0.1x12 1.5x4 0.1x10}
    alert_rule_test:
      - eval_time: 20m
        alertname: PhasemendIonosphereDisturbed
        exp_alerts:
          - exp_labels: {severity: info, station: BAD}
            exp_annotations: {summary: "The ionosphere over BAD is disturbed: ROTI is 2.0 TECU/min."}
