# shellcheck shell=bash
# The checks whose tools are slow to build or large.

# shellcheck disable=SC2034
FULL_CHECKS=(compose chart collector clickhouse)

# Reads lines of NAME=VALUE, and has Spanloom check the settings that they make.
check_settings_of() {
    local variables
    mapfile -t variables
    env -i "${variables[@]}" "$SPANLOOM" config check
}

check_compose() {
    debian jq jq
    local compose service
    compose=$(go_tool compose github.com/docker/compose/v5/cmd v5.6.0)
    "$compose" --profile demo config --format json >"$WORK/compose.json"
    for service in $(jq -r '.services | map_values(select(.image == "spanloom:local")) | keys[]' "$WORK/compose.json"); do
        jq ".services.$service" "$WORK/compose.json" >"$WORK/service.json"
        jq -r '.environment | to_entries[] | "\(.key)=\(.value)"' "$WORK/service.json" | check_settings_of
        jq -r '.command[], "--help"' "$WORK/service.json" | xargs "$SPANLOOM" >/dev/null
    done
    # Either would keep a second replica from starting.
    jq --exit-status '.services.resolver | .ports == null and .container_name == null' "$WORK/compose.json"
}

check_chart() {
    debian jq jq
    python_tools kubernetes-validate==1.37.0
    local helm chart=deploy/helm/spanloom mount=$WORK/mount file pod
    local least=(--set 'image.repository=spanloom,config.brokers=kafka:9092')
    local most=(--values tests/deploy/values.yaml --set-file prometheusRule.rules=deploy/prometheus/alerts.yml
        --set-file entities=crates/catalog/templates/openlit.yaml)
    helm=$(go_tool helm helm.sh/helm/v4/cmd/helm v4.3.2)
    "$helm" lint --strict "$chart" "${least[@]}"
    "$helm" lint --strict "$chart" "${most[@]}"
    "$helm" template spanloom "$chart" "${least[@]}" >"$WORK/least.yaml"
    "$helm" template trial "$chart" "${most[@]}" >"$WORK/most.yaml"
    kubernetes-validate --strict "$WORK/least.yaml" "$WORK/most.yaml"

    python -c 'import json, sys, yaml; json.dump(list(yaml.safe_load_all(sys.stdin)), sys.stdout)' \
        <"$WORK/most.yaml" | sed "s|/etc/spanloom|$mount|g" >"$WORK/chart.json"
    same '{"ConfigMap":1,"Deployment":5,"Job":1,"PodDisruptionBudget":5,"PrometheusRule":1,"ScaledObject":1,"Secret":1,"Service":5,"ServiceMonitor":1}' \
        "$(jq -c 'map(.kind // empty) | group_by(.) | map({(.[0]): length}) | add' "$WORK/chart.json")"
    mkdir "$mount"
    for file in spanloom entities prices; do
        jq -r ".[] | select(.kind == \"ConfigMap\").data[\"$file.yaml\"]" "$WORK/chart.json" >"$mount/$file.yaml"
    done
    jq -c '(.[] | select(.kind == "Secret").stringData) as $secrets | .[].spec.template.spec.containers[0].env // empty
        | map({(.name): .value}) | add + $secrets' "$WORK/chart.json" | while read -r pod; do
        jq -r 'to_entries[] | "\(.key)=\(.value)"' <<<"$pod" | check_settings_of
    done
}

free_address() { python3 -c 'import socket; print("%s:%d" % socket.create_server(("127.0.0.1", 0)).getsockname())'; }

# calls_at ADMIN_ADDRESS
calls_at() { curl --silent "http://$1/metrics" | awk '/^spanloom_calls_total/ { sum += $NF } END { print sum + 0 }'; }

has_calls() { (($(calls_at "$1") == $2)); }

# A recording goes through feed.yaml, Kafka, Spanloom and read.yaml, to a second Spanloom that plays the backend.
check_collector() {
    debian curl curl
    local collector calls exports any=127.0.0.1:0 front backend backend_admin
    collector=("$(bench/collector/build)" --config "$WORK/quiet.yaml" --config)
    echo 'service: {telemetry: {metrics: {level: none}}}' >"$WORK/quiet.yaml"
    front=$(free_address) backend=$(free_address) backend_admin=$(free_address)
    trap 'jobs -p | xargs -r kill; wait; SPANLOOM_STACK_DIR=$WORK/stack tests/stack down' EXIT
    exports=$(SPANLOOM_STACK_DIR=$WORK/stack tests/stack up)
    eval "$exports"
    export BROKERS=$SPANLOOM_BROKERS SPANLOOM_GATEWAY__GRPC_ADDR=$any SPANLOOM_CONVERSATIONS__LISTEN=$any
    "$SPANLOOM" topics create --partitions 2
    SPANLOOM_GATEWAY__HTTP_ADDR=$any SPANLOOM_ADMIN_ADDR=$any "$SPANLOOM" run &
    SPANLOOM_GATEWAY__HTTP_ADDR=$backend SPANLOOM_ADMIN_ADDR=$backend_admin "$SPANLOOM" dev &
    OTLP_GRPC_ADDR=$any OTLP_HTTP_ADDR=$front "${collector[@]}" deploy/collector/feed.yaml &
    BACKEND_URL=http://$backend "${collector[@]}" deploy/collector/read.yaml &

    calls=$("$SPANLOOM" enrich "$SAMPLE" --spans "$WORK/spans.jsonl" | grep -c '^{"type":"response"')
    within 60 curl --silent "http://$front"
    while read -r request; do
        curl --silent --show-error --fail --json @- "http://$front/v1/traces" <<<"$request"
    done <"$WORK/spans.jsonl"
    within 120 has_calls "$backend_admin" "$calls"
}

check_clickhouse() {
    debian jq jq
    python_tools chdb-core==26.9.0
    local records=$WORK/records.jsonl first second
    "$SPANLOOM" enrich "$SAMPLE" >"$records"
    read -r first second < <(jq -sr 'map(.conversation_id // empty) | unique | .[:2] | join(" ")' "$records")
    # A chain of two merges, whose middle is also a conversation, and the same ID merged in another project.
    jq -nc --arg first "$first" --arg second "$second" '
        ["default", $first, $second], ["default", $second, "survivor"], ["other", $first, "stranger"]
        | {type: "merge", id: join("/"), time: "2026-01-01T00:00:00Z", organization: "default", project: .[0],
           from: .[1], into: .[2]} | .conversation_id = (.from, .into)' >>"$records"
    local load="INSERT INTO spanloom.incoming SELECT * FROM file('$records', JSONAsString);"
    same "$(jq -sr --arg first "$first" --arg second "$second" '
        map(select(.type == "response" and (.conversation_id | IN($first, $second))))
        | "\(length)\t\(map(.input_tokens) | add)"' "$records")" \
        "$(python -m chdb "$(cat deploy/clickhouse/schema.sql) $load $load
            SELECT responses, total_input_tokens FROM spanloom.conversations WHERE conversation = 'survivor'" TSV)"
    # Only parsed: the embedded ClickHouse is not to join a consumer group.
    python -m chdb "SELECT formatQuery(arrayJoin(arrayPopBack(splitByChar(';', file('deploy/clickhouse/kafka.sql')))))" Null
}
