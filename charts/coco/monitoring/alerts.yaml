groups:
  - name: coco-sfc
    rules:
      - alert: CocoNoLeader
        expr: absent(coco_operator_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No operator pod is the leader. Packets still flow, but chains are not scaled or repaired.
      - alert: CocoOperatorFailing
        expr: sum(rate(coco_operator_pass_failures_total[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The operator's control loop keeps failing. See the operator's log for the cause.
      - alert: CocoChainNotReady
        expr: max by (namespace, chain) (coco_operator_chain_condition{type="Ready"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.chain }} is not Ready. Run kubectl coco status to see why."
      - alert: CocoChainCannotScale
        expr: max by (namespace, chain) (coco_operator_chain_condition{type="Scalable"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.chain }} cannot scale. Its Scalable condition says why."
      - alert: CocoChainLosesPackets
        # Intended drops, such as those by a firewall rule, do not count as loss.
        expr: |
          sum by (namespace, chain) (rate(coco_drops_total{reason=~"overload|link_lost|send_failed|stage_failed|table_full|ports_exhausted"}[2m]))
            / sum by (namespace, chain) (rate(coco_chain_packets_in_total[2m])) > 0.001
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.chain }} is losing {{ $value | humanizePercentage }} of its packets."
      - alert: CocoLinkDown
        expr: max by (namespace, core, peer) (coco_link_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.core }} has no working link to {{ $labels.peer }}."
      - alert: CocoBudgetNearlyUsed
        expr: max by (namespace) (coco_operator_cores / coco_operator_core_budget) >= 0.9
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.namespace }} uses {{ $value | humanizePercentage }} of its core budget."
