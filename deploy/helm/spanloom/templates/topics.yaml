{{- if .Values.topics.create }}
{{- $args := list "topics" "create" "--partitions" (toString .Values.topics.partitions) "--replication-factor" (toString .Values.topics.replicationFactor) }}
{{- $pod := include "spanloom.pod" (dict "root" . "service" .Values.defaults "args" $args) }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so another pod or other settings make another Job.
  name: {{ include "spanloom.name" . }}-topics-{{ list $pod .Values.config .Values.secrets | toJson | sha256sum | trunc 8 }}
  labels: {{- include "spanloom.labels" . | nindent 4 }}
spec:
  template:
    spec:
      restartPolicy: OnFailure
      {{- $pod | nindent 6 }}
{{- end }}
