# Applies the chains in your repository. Flux needs no custom health check for them, and retries
# until the operator's chart has installed the CRDs.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: chains, namespace: flux-system}
spec:
  interval: 10m
  retryInterval: 30s
  timeout: 3m
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./examples/gitops/kustomize/production
  targetNamespace: default
  prune: true
  wait: true
