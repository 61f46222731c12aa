# For `promtool test rules`. Each alert must be quiet at first, then fire for the instance "bad",
# and never for "good". The samples are a minute apart.
rule_files: [../../../packaging/alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="bad", job="srv6d"}', values: 0x30}
      - {series: 'up{instance="good", job="srv6d"}', values: 1x30}
      - {series: 'up{instance="other", job="node"}', values: 0x30}
    alert_rule_test:
      - {alertname: Srv6dDown, eval_time: 0m}
      - alertname: Srv6dDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, job: srv6d, severity: critical}
            exp_annotations: {summary: "srv6d on bad does not answer; see systemctl status srv6d"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_ready{instance="bad"}', values: 0x30}
      - {series: 'srv6d_ready{instance="good"}', values: 1x30}
    alert_rule_test:
      - {alertname: Srv6dNotReady, eval_time: 4m}
      - alertname: Srv6dNotReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "srv6d on bad is not ready; see srv6d show status"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_uptime_seconds{instance="bad"}', values: 50 9 50 9 50 9 50}
      - {series: 'srv6d_uptime_seconds{instance="good"}', values: 900 9+60x5}
    alert_rule_test:
      - {alertname: Srv6dRestarting, eval_time: 4m}
      - alertname: Srv6dRestarting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "srv6d on bad keeps restarting; see journalctl -u srv6d"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_config_last_reload_successful{instance="bad"}', values: 0x30}
      - {series: 'srv6d_config_last_reload_successful{instance="good"}', values: 1x30}
    alert_rule_test:
      - {alertname: Srv6dReloadRefused, eval_time: 9m}
      - alertname: Srv6dReloadRefused
        eval_time: 11m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "srv6d on bad refused its file; see srv6d check"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_frr_connected{instance="bad"}', values: 0x30}
      - {series: 'srv6d_frr_connected{instance="good"}', values: 1x30}
      - {series: 'srv6d_frr_connected{instance="half"}', values: 1x30}
      - {series: 'srv6d_fpm_connected{instance="half"}', values: 0x30}
      - {series: 'srv6d_fpm_received_messages_total{instance="half"}', values: 7x30}
      - {series: 'srv6d_fpm_connected{instance="good"}', values: 0x30}
      - {series: 'srv6d_fpm_received_messages_total{instance="good"}', values: 0x30}
    alert_rule_test:
      - {alertname: Srv6dZebraDisconnected, eval_time: 1m}
      - alertname: Srv6dZebraDisconnected
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "srv6d on bad has lost zebra; see srv6d show status"}
          - exp_labels: {instance: half, severity: warning}
            exp_annotations: {summary: "srv6d on half has lost zebra; see srv6d show status"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_bgp_neighbor_established{instance="bad", neighbor="fd00::2"}', values: 0x30}
      - {series: 'srv6d_bgp_neighbor_established{instance="good", neighbor="fd00::2"}', values: 1x30}
    alert_rule_test:
      - {alertname: Srv6dBgpSessionDown, eval_time: 1m}
      - alertname: Srv6dBgpSessionDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, neighbor: "fd00::2", severity: critical}
            exp_annotations: {summary: "BGP from bad to fd00::2 is down; see srv6d show neighbors"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_bgp_neighbor_sessions_total{instance="bad", neighbor="fd00::2"}', values: 0+1x30}
      - {series: 'srv6d_bgp_neighbor_sessions_total{instance="good", neighbor="fd00::2"}', values: 0 1 2x28}
    alert_rule_test:
      - {alertname: Srv6dBgpSessionFlapping, eval_time: 2m}
      - alertname: Srv6dBgpSessionFlapping
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, neighbor: "fd00::2", severity: warning}
            exp_annotations: {summary: "BGP from bad to fd00::2 is flapping; see srv6d show neighbors"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_bgp_neighbor_update_errors_total{instance="bad", neighbor="fd00::2", action="treat-as-withdraw"}', values: 4 4 5x28}
      - {series: 'srv6d_bgp_neighbor_update_errors_total{instance="good", neighbor="fd00::2", action="attribute-discard"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: Srv6dBgpMalformedUpdates, eval_time: 1m}
      - alertname: Srv6dBgpMalformedUpdates
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, neighbor: "fd00::2", action: treat-as-withdraw, severity: warning}
            exp_annotations: {summary: "bad ignores malformed routes from fd00::2; see srv6d show neighbors"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_policy_up{instance="bad", policy="gold"}', values: 0x30}
      - {series: 'srv6d_policy_up{instance="good", policy="gold"}', values: 1x30}
    alert_rule_test:
      - {alertname: Srv6dPolicyDown, eval_time: 1m}
      - alertname: Srv6dPolicyDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, policy: gold, severity: warning}
            exp_annotations: {summary: "Policy gold on bad is down; see srv6d show policies"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_vpn_up{instance="bad", vrf="red"}', values: 0x30}
      - {series: 'srv6d_vpn_up{instance="good", vrf="red"}', values: 1x30}
      - {series: 'srv6d_l2vpn_up{instance="bad", l2vpn="wire"}', values: 0x30}
      - {series: 'srv6d_l2vpn_up{instance="good", l2vpn="wire"}', values: 1x30}
    alert_rule_test:
      - {alertname: Srv6dVpnDown, eval_time: 1m}
      - alertname: Srv6dVpnDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, vrf: red, severity: critical}
            exp_annotations: {summary: "VPN red on bad is down; see srv6d show vpn"}
          - exp_labels: {instance: bad, l2vpn: wire, severity: critical}
            exp_annotations: {summary: "VPN wire on bad is down; see srv6d show vpn"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_dropped_packets_total{instance="bad", reason="ring-overrun"}', values: 0+6000x30}
      - {series: 'srv6d_dropped_packets_total{instance="good", reason="ring-overrun"}', values: 0 6000x29}
      - {series: 'srv6d_dropped_packets_total{instance="good", reason="no-route"}', values: 0+6000x30}
    alert_rule_test:
      - {alertname: Srv6dOverloaded, eval_time: 4m}
      - alertname: Srv6dOverloaded
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: bad, reason: ring-overrun, severity: critical}
            exp_annotations: {summary: "srv6d on bad cannot keep up (ring-overrun); see srv6d show status"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_dropped_packets_total{instance="bad", reason="no-route"}', values: 0+600x30}
      - {series: 'srv6d_dropped_packets_total{instance="good", reason="no-route"}', values: 0+600x30}
      - {series: 'srv6d_worker_received_packets_total{instance="bad", worker="0"}', values: 0+20000x30}
      - {series: 'srv6d_worker_received_packets_total{instance="bad", worker="1"}', values: 0+20000x30}
      - {series: 'srv6d_worker_received_packets_total{instance="good", worker="0"}', values: 0+40000x30}
      - {series: 'srv6d_worker_received_packets_total{instance="good", worker="1"}', values: 0+40000x30}
    alert_rule_test:
      - {alertname: Srv6dDroppingPackets, eval_time: 9m}
      - alertname: Srv6dDroppingPackets
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, reason: no-route, severity: warning}
            exp_annotations: {summary: "srv6d on bad drops packets (no-route); see srv6d show drops"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_update_duration_seconds_bucket{instance="bad", source="bgp", le="1"}', values: 0+50x30}
      - {series: 'srv6d_update_duration_seconds_bucket{instance="bad", source="bgp", le="3"}', values: 0+100x30}
      - {series: 'srv6d_update_duration_seconds_bucket{instance="bad", source="bgp", le="+Inf"}', values: 0+100x30}
      - {series: 'srv6d_update_duration_seconds_bucket{instance="good", source="bgp", le="1"}', values: 0+95x30}
      - {series: 'srv6d_update_duration_seconds_bucket{instance="good", source="bgp", le="3"}', values: 0+100x30}
      - {series: 'srv6d_update_duration_seconds_bucket{instance="good", source="bgp", le="+Inf"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: Srv6dSlowUpdates, eval_time: 9m}
      - alertname: Srv6dSlowUpdates
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, source: bgp, severity: warning}
            exp_annotations: {summary: "srv6d on bad takes over a second to install updates from bgp"}

  - interval: 1m
    input_series:
      - {series: 'srv6d_omitted_series{instance="bad"}', values: 12x30}
      - {series: 'srv6d_omitted_series{instance="good"}', values: 0x30}
    alert_rule_test:
      - {alertname: Srv6dSeriesOmitted, eval_time: 14m}
      - alertname: Srv6dSeriesOmitted
        eval_time: 16m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "srv6d on bad leaves series out; raise metrics.max-series"}
