apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "spanloom.name" . }}
  labels: {{- include "spanloom.labels" . | nindent 4 }}
data:
  spanloom.yaml: | {{- include "spanloom.config" . | nindent 4 }}
  {{- range $file := list "entities" "prices" }}
  {{- with get $.Values $file }}
  {{ $file }}.yaml: {{ toJson . }}
  {{- end }}
  {{- end }}
  {{- range $name, $text := .Values.dialects }}
  dialect-{{ $name }}.yaml: {{ toJson $text }}
  {{- end }}
{{- with .Values.secrets }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "spanloom.name" $ }}
  labels: {{- include "spanloom.labels" $ | nindent 4 }}
stringData: {{- toYaml . | nindent 2 }}
{{- end }}
