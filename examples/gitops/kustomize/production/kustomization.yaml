# An overlay that adjusts the base chain for production. To apply it:
#   kubectl apply --server-side -k examples/gitops/kustomize/production
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
patches:
  - target: {kind: ServiceChain, name: edge}
    # This is a JSON patch, because a merge patch would replace the whole list of elements.
    patch: |
      - {op: replace, path: /spec/throughput, value: 200Mbps}
      - {op: replace, path: /spec/cpuPolicy, value: Exclusive}
      - {op: add, path: /spec/elements/1, value: {name: state, profile: firewall}}
