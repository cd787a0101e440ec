# For `promtool test rules`. Each fault begins at minute 5. Its alert must be silent
# a minute before its wait is over, and must then fire for that series alone.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="r",instance="a"}', values: 1x4 0x20}
      - {series: 'magnalium_routers{job="r",instance="a"}', values: 3x4 stale}
      - {series: 'up{job="other",instance="b"}', values: 0x25}
    alert_rule_test:
      - {alertname: MagnaliumAgentDown, eval_time: 5m}
      - alertname: MagnaliumAgentDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: r}
            exp_annotations: {summary: "a does not answer, so its routes are no longer verified"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_assigned_sets{instance="a",step="drop"}', values: 0x4 2x20}
      - {series: 'magnalium_assigned_sets{instance="a",step="deny"}', values: 5x25}
    alert_rule_test:
      - {alertname: MagnaliumSetsDropped, eval_time: 5m}
      - alertname: MagnaliumSetsDropped
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, step: drop}
            exp_annotations: {summary: "a has no path for 2 packet sets"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_kernel_problems{instance="a"}', values: 0x4 1x20}
    alert_rule_test:
      - {alertname: MagnaliumKernelProblem, eval_time: 5m}
      - alertname: MagnaliumKernelProblem
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "The kernel of a does not hold what was decided: see /healthz"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_assigned_sets{instance="a",step="repair"}', values: 0 9 0 0 0 2x20}
      - {series: 'magnalium_assigned_sets{instance="a",step="verified"}', values: 5x25}
    alert_rule_test:
      - {alertname: MagnaliumTrafficOnRepair, eval_time: 6m}
      - alertname: MagnaliumTrafficOnRepair
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, step: repair}
            exp_annotations: {summary: "a carries 2 packet sets on repair, since no plane has a sound path"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_policy_mismatch_neighbors{instance="a"}', values: 0x4 2x20}
    alert_rule_test:
      - {alertname: MagnaliumPolicyMismatch, eval_time: 9m}
      - alertname: MagnaliumPolicyMismatch
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The policy of a differs from that of 2 neighbours"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_claim_conflicts{instance="a"}', values: 0x4 2x20}
    alert_rule_test:
      - {alertname: MagnaliumClaimConflict, eval_time: 6m}
      - alertname: MagnaliumClaimConflict
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "Another router's claim keeps out 2 packet sets of a"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_plane_running{instance="a",plane="olsr"}', values: 1x4 0x20}
      - {series: 'magnalium_plane_ready{instance="a",plane="olsr"}', values: 1x25}
    alert_rule_test:
      - {alertname: MagnaliumPlaneDown, eval_time: 6m}
      - alertname: MagnaliumPlaneDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, plane: olsr}
            exp_annotations: {summary: "Plane olsr of a is not running, or has given no rules"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_plane_restarts_total{instance="a",plane="olsr"}', values: 0 0 1 1 1 6x20}
    alert_rule_test:
      - {alertname: MagnaliumPlaneRestarting, eval_time: 4m}
      - alertname: MagnaliumPlaneRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, plane: olsr}
            exp_annotations: {summary: "Plane olsr of a keeps restarting"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_plane_sets{instance="a",plane="sdn",verdict="loop"}', values: 0x4 2x20}
      - {series: 'magnalium_plane_sets{instance="a",plane="sdn",verdict="ok"}', values: 5x25}
    alert_rule_test:
      - {alertname: MagnaliumPlaneLoops, eval_time: 9m}
      - alertname: MagnaliumPlaneLoops
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, plane: sdn, verdict: loop}
            exp_annotations: {summary: "Plane sdn would loop 2 packet sets from a"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_neighbors{instance="a",state="wrong-key"}', values: 0x4 2x20}
      - {series: 'magnalium_neighbors{instance="a",state="up"}', values: 5x25}
    alert_rule_test:
      - {alertname: MagnaliumNeighborNotUp, eval_time: 6m}
      - alertname: MagnaliumNeighborNotUp
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, state: wrong-key}
            exp_annotations: {summary: "a has 2 neighbours in the state wrong-key"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_weak_sets{instance="a"}', values: 0x4 2x20}
    alert_rule_test:
      - {alertname: MagnaliumTrafficOnWeakPath, eval_time: 9m}
      - alertname: MagnaliumTrafficOnWeakPath
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a has only a weak path for 2 packet sets"}
  - interval: 1m
    input_series:
      - {series: 'magnalium_reloads_total{instance="a",result="refused"}', values: 0x4 1x20}
      - {series: 'magnalium_reloads_total{instance="a",result="ok"}', values: 0+1x25}
    alert_rule_test:
      - {alertname: MagnaliumReloadRefused, eval_time: 4m}
      - alertname: MagnaliumReloadRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, result: refused}
            exp_annotations: {summary: "a refused a reload, and runs its old configuration"}
