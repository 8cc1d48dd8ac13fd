# Installs the operator. Set `url` to the registry that `make release` pushed the chart to.
apiVersion: source.toolkit.fluxcd.io/v1
kind: OCIRepository
metadata: {name: coco, namespace: flux-system}
spec:
  interval: 1h
  url: oci://registry.example/team/charts/coco
  ref: {tag: 0.1.0}
  layerSelector:
    mediaType: application/vnd.cncf.helm.chart.content.v1.tar+gzip
    operation: copy
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: coco, namespace: flux-system}
spec:
  interval: 1h
  releaseName: coco
  targetNamespace: coco-system
  chartRef: {kind: OCIRepository, name: coco}
  install: {createNamespace: true}
  values:
    replicas: 2
    logFormat: json
