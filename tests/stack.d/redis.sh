# shellcheck shell=bash
# The parts `redis`, `redis-sentinel` and `redis-cluster`.

# From the stack's record rather than STACK_SECURE, which later commands need not repeat.
redis_secure() { [[ $(<"$STATE/parts/redis") == *secure ]]; }

redis_topology() { cut -d ' ' -f 1 "$STATE/parts/redis"; }

# redis_cli NODE ARGS...
redis_cli() (
    local login=()
    unset REDISCLI_AUTH
    if redis_secure; then
        login=(--tls --cacert "$STATE/secrets/ca.pem" --user spanloom)
        REDISCLI_AUTH=$(password)
        export REDISCLI_AUTH
    fi
    exec timeout --foreground "${patience:-0}" \
        redis-cli -h 127.0.0.1 -p "$(node_port "$1")" "${login[@]}" "${@:2}"
)

# Like redis_cli, but silent, and does not hang on a frozen node.
redis_ask() { patience=2 redis_cli "$@" 2>/dev/null; }

# redis_says NODE TEXT ARGS...
redis_says() { [[ $(redis_ask "$1" "${@:3}") == *"$2"* ]]; }

redis_listener_config() {
    echo 'bind 127.0.0.1'
    if ! redis_secure; then
        echo "port $(node_port "$1")"
        return
    fi
    cat <<CONFIG
port 0
tls-port $(node_port "$1")
tls-cert-file "$STATE/secrets/server.pem"
tls-key-file "$STATE/secrets/server.key"
tls-ca-cert-file "$STATE/secrets/ca.pem"
tls-auth-clients no
tls-replication yes
user default off
user spanloom on >$(password) ~* &* +@all
CONFIG
}

redis_config() {
    redis_listener_config "$1"
    cat <<CONFIG
save ""
appendonly yes
appendfsync no
repl-diskless-sync-delay 0
repl-ping-replica-period 1
shutdown-timeout 2
CONFIG
    if redis_secure; then printf 'masteruser spanloom\nmasterauth %s\n' "$(password)"; fi
    case $(redis_topology):$1 in
    redis-sentinel:redis-2) echo "replicaof 127.0.0.1 $(node_port redis-1)" ;;
    redis-cluster:*)
        if redis_secure; then echo 'tls-cluster yes'; fi
        cat <<CONFIG
cluster-enabled yes
cluster-port $(reserve_port)
cluster-node-timeout 1500
cluster-replica-validity-factor 0
CONFIG
        ;;
    esac
}

sentinel_config() {
    redis_listener_config "$1"
    cat <<CONFIG
sentinel monitor spanloom 127.0.0.1 $(node_port redis-1) 2
sentinel down-after-milliseconds spanloom 1000
sentinel failover-timeout spanloom 3000
CONFIG
    redis_secure || return 0
    cat <<CONFIG
sentinel auth-user spanloom spanloom
sentinel auth-pass spanloom $(password)
sentinel sentinel-user spanloom
sentinel sentinel-pass $(password)
CONFIG
}

redis_create() {
    local nodes node
    echo "$1" >"$STATE/parts/redis"
    if redis_secure; then create_secrets; fi
    case $(redis_topology) in
    redis) nodes=(redis-1) ;;
    redis-sentinel) nodes=(redis-{1,2} sentinel-{1..3}) ;;
    redis-cluster) nodes=(redis-{1..6}) ;;
    esac
    for node in "${nodes[@]}"; do
        create_node "$node"
        "${node%-*}_config" "$node" >"$STATE/nodes/$node/redis.conf"
    done
}

redis_launch() { detach "$1" redis-server "$STATE/nodes/$1/redis.conf"; }

sentinel_launch() { detach "$1" redis-server "$STATE/nodes/$1/redis.conf" --sentinel; }

redis_ready() { redis_says "$1" PONG ping; }

# A failover needs the other sentinels and the replica to be known.
sentinel_ready() { redis_says "$1" 'slaves=1,sentinels=3' info sentinel; }

redis_synced() {
    [[ $(redis_ask "$1" info replication) =~ role:master|master_link_status:up ]]
}

cluster_ready() {
    redis_says "$1" cluster_state:ok cluster info && redis_synced "$1" &&
        [[ $(redis_ask "$1" cluster nodes | grep -c slave) == 3 ]]
}

cluster_form() {
    local members output
    IFS=, read -ra members <<<"$(addresses redis)"
    output=$(patience=120 redis_cli redis-1 --cluster create "${members[@]}" \
        --cluster-replicas 1 --cluster-yes 2>&1) || die "cannot form the Redis cluster: $output"
}

redis_up() {
    local node
    [[ -f $STATE/parts/redis ]] || redis_create "$1"
    launch_nodes redis
    await_nodes redis
    case $(redis_topology) in
    redis-sentinel)
        # A sentinel that misses the replica at its first look waits ten seconds for the next.
        await 'the replica' redis_synced redis-2
        launch_nodes sentinel
        await_nodes sentinel
        ;;
    redis-cluster)
        redis_says redis-1 cluster_slots_assigned:16384 cluster info || cluster_form
        for node in $(list_nodes redis); do await 'the cluster' cluster_ready "$node"; done
        ;;
    esac
}

# A restarted former primary claims its old role for a while, so a sentinel has to agree.
elected() {
    local sentinel answer
    [[ $(redis_topology) == redis-sentinel ]] || return 0
    for sentinel in $(list_nodes sentinel); do
        answer=$(redis_ask "$sentinel" sentinel get-master-addr-by-name spanloom) || continue
        [[ $answer == *$'\n'"$(node_port "$1")" ]]
        return
    done
    return 1
}

find_primary() {
    local node
    for node in $(list_nodes redis); do
        if node_running "$node" && redis_says "$node" role:master info replication && elected "$node"; then
            echo "$node"
            return
        fi
    done
    return 1
}

# Waits out a failover that is under way.
redis_primary() {
    require_node redis-1
    within 30 find_primary || die 'no Redis node is a primary'
}

redis_exports() {
    local scheme=redis user='' url
    if redis_secure; then
        scheme=rediss user=spanloom:$(password)@
        secret_exports
    fi
    case $(redis_topology) in
    redis) url=$scheme://$user$(addresses redis) ;;
    redis-sentinel) url=$scheme+sentinel://$user$(addresses sentinel)/spanloom ;;
    redis-cluster) url=$scheme+cluster://$user$(addresses redis | cut -d , -f 1-3) ;;
    esac
    print_export SPANLOOM_REDIS_URL "$url"
}
