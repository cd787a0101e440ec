# Prometheus alert rules for Magnalium. Name this file under rule_files.
# Each waits long enough for a failover, or a rolling change of policy, to pass unremarked.
groups:
  - name: magnalium
    rules:
      - alert: MagnaliumAgentDown
        # It needs no job name: an agent is any target that gave these metrics in the last day.
        expr: up == 0 and on (job, instance) last_over_time(magnalium_routers[1d])
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its routes are no longer verified"

      - alert: MagnaliumSetsDropped
        expr: magnalium_assigned_sets{step="drop"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no path for {{ $value }} packet sets"

      - alert: MagnaliumKernelProblem
        expr: magnalium_kernel_problems > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The kernel of {{ $labels.instance }} does not hold what was decided: see /healthz"

      - alert: MagnaliumTrafficOnRepair
        expr: magnalium_assigned_sets{step="repair"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} carries {{ $value }} packet sets on repair, since no plane has a sound path"

      - alert: MagnaliumPolicyMismatch
        expr: magnalium_policy_mismatch_neighbors > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The policy of {{ $labels.instance }} differs from that of {{ $value }} neighbours"

      - alert: MagnaliumClaimConflict
        expr: magnalium_claim_conflicts > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Another router's claim keeps out {{ $value }} packet sets of {{ $labels.instance }}"

      - alert: MagnaliumPlaneDown
        expr: magnalium_plane_running == 0 or magnalium_plane_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Plane {{ $labels.plane }} of {{ $labels.instance }} is not running, or has given no rules"

      - alert: MagnaliumPlaneRestarting
        expr: increase(magnalium_plane_restarts_total[10m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "Plane {{ $labels.plane }} of {{ $labels.instance }} keeps restarting"

      - alert: MagnaliumPlaneLoops
        expr: magnalium_plane_sets{verdict="loop"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Plane {{ $labels.plane }} would loop {{ $value }} packet sets from {{ $labels.instance }}"

      - alert: MagnaliumNeighborNotUp
        expr: magnalium_neighbors{state!="up"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} neighbours in the state {{ $labels.state }}"

      - alert: MagnaliumTrafficOnWeakPath
        expr: magnalium_weak_sets > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has only a weak path for {{ $value }} packet sets"

      - alert: MagnaliumReloadRefused
        expr: increase(magnalium_reloads_total{result="refused"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a reload, and runs its old configuration"
