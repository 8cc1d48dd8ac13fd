apiVersion: coco-sfc.io/v1alpha1
kind: ServiceChain
metadata:
  name: all
spec:
  throughput: 1MB/s
  elements:
  - name: classifier
    profile: classifier
    config:
      rules:
      - action: drop
        protocol: tcp
        dstPorts: 23
  - name: firewall
    profile: firewall
    config:
      rules:
      - action: drop
        src: 10.0.9.0/24
  - name: ratelimiter
    profile: ratelimiter
    config:
      rate: 1Gbps
  - name: analyzer
    profile: analyzer
    config:
      signatures:
      - id: 7
        text: /etc/passwd
      - regex: (?i)union +select
  - name: alert
    profile: alert
    config:
      action: drop
  - name: logger
    profile: logger
    config:
      payloadCrc: true
  - name: loadbalancer
    profile: loadbalancer
    config:
      address: 192.0.2.100
      port: 80
      backends:
      - 192.0.2.11:8080
      - 192.0.2.12
  - name: nat
    profile: nat
    config:
      sources:
      - 10.1.0.0/16
