# For `promtool test rules`. Each alert has a case in which it fires, and one in which it must not.
rule_files: [../../charts/coco/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'coco_operator_leader{pod="a"}', values: 1x10 0x30}
      - {series: 'coco_operator_leader{pod="b"}', values: 0x40}
      - {series: coco_operator_pass_failures_total, values: 0 1x10 1+5x30}
      - {series: 'coco_operator_chain_condition{namespace="n", chain="down", type="Ready"}', values: 0x40}
      - {series: 'coco_operator_chain_condition{namespace="n", chain="blip", type="Ready"}', values: 1x3 0 0 1x35}
      - {series: 'coco_operator_chain_condition{namespace="n", chain="hot", type="Scalable"}', values: 0x40}
      - {series: 'coco_chain_packets_in_total{namespace="n", chain="hot"}', values: 0+1000x40}
      - {series: 'coco_drops_total{namespace="n", chain="hot", reason="overload"}', values: 0+20x40}
      - {series: 'coco_chain_packets_in_total{namespace="n", chain="strict"}', values: 0+1000x40}
      - {series: 'coco_drops_total{namespace="n", chain="strict", reason="denied"}', values: 0+900x40}
      - {series: 'coco_link_up{namespace="n", core="a", peer="b"}', values: 0x40}
      - {series: 'coco_link_up{namespace="n", core="a", peer="c"}', values: 0 1x40}
      - {series: 'coco_operator_cores{namespace="n"}', values: 60x40}
      - {series: 'coco_operator_core_budget{namespace="n"}', values: 64x40}
      - {series: 'coco_operator_cores{namespace="m"}', values: 6x40}
      - {series: 'coco_operator_core_budget{namespace="m"}', values: 64x40}
    alert_rule_test:
      - {eval_time: 9m, alertname: CocoNoLeader}
      - eval_time: 14m
        alertname: CocoNoLeader
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No operator pod is the leader. Packets still flow, but chains are not scaled or repaired."}
      - {eval_time: 12m, alertname: CocoOperatorFailing}
      - eval_time: 30m
        alertname: CocoOperatorFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The operator's control loop keeps failing. See the operator's log for the cause.}
      - eval_time: 5m
        alertname: CocoChainNotReady
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", chain: down}
            exp_annotations: {summary: n/down is not Ready. Run kubectl coco status to see why.}
      - {eval_time: 20m, alertname: CocoChainCannotScale}
      - eval_time: 35m
        alertname: CocoChainCannotScale
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", chain: hot}
            exp_annotations: {summary: "n/hot cannot scale. Its Scalable condition says why."}
      - eval_time: 10m
        alertname: CocoChainLosesPackets
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", chain: hot}
            exp_annotations: {summary: n/hot is losing 2% of its packets.}
      - eval_time: 5m
        alertname: CocoLinkDown
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", core: a, peer: b}
            exp_annotations: {summary: n/a has no working link to b.}
      - eval_time: 35m
        alertname: CocoBudgetNearlyUsed
        exp_alerts:
          - exp_labels: {severity: info, namespace: "n"}
            exp_annotations: {summary: n uses 93.75% of its core budget.}
