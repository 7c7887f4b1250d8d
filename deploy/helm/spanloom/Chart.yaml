apiVersion: v2
name: spanloom
description: A stream processor for the telemetry of AI apps. Bring your own Kafka and Redis.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.25.0-0"
