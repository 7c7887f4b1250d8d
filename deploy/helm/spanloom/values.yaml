image:
  # Required. Build deploy/Dockerfile and push it to your registry.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Spanloom's settings file, which must at least have `brokers`. A change restarts the pods.
# The gateway and the conversations service start only with keys, or with `allow_unauthenticated`.
config: {}

# SPANLOOM_* variables that are secret, such as SPANLOOM_REDIS_URL, SPANLOOM_HASH_KEY and
# SPANLOOM_KAFKA__SASL__PASSWORD. Give them here, or name a Secret of your own that has them.
secrets: {}
existingSecret: ""

# The text of an entity catalog and of a price file; use --set-file. Labelers take up a new catalog without a restart.
entities: ""
prices: ""

topics:
  # Runs `spanloom topics create` as a Job.
  create: true
  # No service can use more replicas than this.
  partitions: 12
  replicationFactor: 3

# What every service has, unless its entry under `services` says otherwise.
defaults:
  enabled: true
  replicas: 2
  maxUnavailable: 1
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 512Mi}
  # Scaling on lag needs KEDA and `prometheusUrl`. `replicas` is then the least.
  scaling:
    enabled: false
    maxReplicas: 12
    lagPerReplica: 5000
  env: []
  # For certificates and other files that the settings name.
  volumes: []
  volumeMounts: []
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

services:
  gateway: {}
  labeler: {}
  resolver:
    # It holds up to 256 MiB of traces by default, beside Kafka's buffers.
    resources:
      requests: {cpu: 500m, memory: 768Mi}
      limits: {memory: 1Gi}
  feedback: {}
  metrics: {}
  conversations: {}

# The Prometheus that KEDA asks for the lag.
prometheusUrl: ""

# These two need the Prometheus operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  # Use --set-file prometheusRule.rules=deploy/prometheus/alerts.yml
  rules: ""
  labels: {}
