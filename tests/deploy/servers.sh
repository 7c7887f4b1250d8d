# shellcheck shell=bash
# The checks that run the examples on real Kafka and Redis.

# shellcheck disable=SC2034
SERVER_CHECKS=(clickhouse clickhouse_views collector)

# on_own_stack SCRIPT [PART...]: runs a file of Python tests. The servers are not shared, since a test may stop them.
on_own_stack() (
    export SAMPLE SPANLOOM_STACK_DIR=$WORK/stack
    trap 'tests/stack down' EXIT
    exports=$(tests/stack up "${@:2}")
    eval "$exports"
    python -B "$1" --verbose
)

check_clickhouse() {
    python_tools chdb-core==26.9.0 confluent-kafka==2.16.2
    on_own_stack tests/deploy/clickhouse.py
}

check_clickhouse_views() {
    python_tools chdb-core==26.9.0 confluent-kafka==2.16.2
    # It shares helpers with clickhouse.py, but needs no broker.
    SPANLOOM_BROKERS='' python -B tests/deploy/clickhouse_views.py --verbose
}

check_collector() {
    python_tools confluent-kafka==2.16.2 grpcio==1.86.1 opentelemetry-proto==1.45.3
    COLLECTOR=$(bench/collector/build)
    export COLLECTOR
    on_own_stack tests/deploy/collector.py
}
