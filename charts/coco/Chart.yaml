apiVersion: v2
name: coco
description: Packs service function chains onto pinned CPU cores
type: application
version: 0.1.0
appVersion: 0.1.0
# Shared core pods are resized in place, which is on by default from 1.33.
kubeVersion: ">=1.33.0-0"
keywords: [nfv, service-function-chain, networking]
