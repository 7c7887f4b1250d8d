# shellcheck shell=bash
# The life of a node: one server process, with its config, data, log and pid in $STATE/nodes/NAME.
#
# Each kind (the name before the dash) supplies KIND_launch and KIND_ready.

node_dir() { echo "$STATE/nodes/$1"; }

node_port() { cat "$STATE/nodes/$1/port"; }

create_node() {
    rm -rf "$STATE/nodes/$1"
    mkdir -p "$STATE/nodes/$1"
    reserve_port >"$STATE/nodes/$1/port"
}

require_node() {
    [[ -f $STATE/nodes/$1/port ]] || die "no node '$1' in $STATE; 'tests/stack nodes' lists them"
}

# list_nodes [KIND]
list_nodes() {
    local dir
    for dir in "$STATE/nodes/${1:-}"*; do echo "${dir##*/}"; done
}

print_nodes() {
    local node
    for node in $(list_nodes); do
        echo "$node $(node_pid "$node" || echo 0) $(node_port "$node")"
    done
}

# addresses KIND_OR_NODE: joined by commas.
addresses() {
    local node list=''
    for node in $(list_nodes "$1"); do list+=,127.0.0.1:$(node_port "$node"); done
    echo "${list#,}"
}

# Prints when a live process began, which tells it from a later one with the same pid.
process_birth() {
    local stat fields
    { read -r stat <"/proc/$1/stat"; } 2>/dev/null || return 1
    read -ra fields <<<"${stat##*) }"
    # A zombie keeps its ports until its last thread has gone.
    [[ ${fields[0]} != Z || ${fields[17]} -gt 1 ]] || return 1
    echo "$(</proc/sys/kernel/random/boot_id)/${fields[19]}"
}

node_pid() {
    local pid birth
    { read -r pid birth <"$STATE/nodes/$1/pid"; } 2>/dev/null || return 1
    [[ $(process_birth "$pid") == "$birth" ]] && echo "$pid"
}

node_running() { node_pid "$1" >/dev/null; }

node_gone() { ! node_running "$1"; }

# detach NODE COMMAND...: an inherited descriptor would keep a caller's pipe or our lock open.
detach() {
    local dir=$STATE/nodes/$1 path descriptor
    shift
    [[ ! -f $dir/log ]] || cat "$dir/log" >>"$dir/earlier.log"
    : >"$dir/log"
    (
        cd "$dir" || exit
        for path in /proc/self/fd/*; do
            descriptor=${path##*/}
            if ((descriptor > 2)); then exec {descriptor}>&-; fi
        done
        exec setsid "$@"
    ) </dev/null >>"$dir/log" 2>&1 &
    disown
    echo "$! $(process_birth $! || echo none)" >"$dir/pid"
}

launch_node() { node_running "$1" || "${1%-*}_launch" "$1"; }

node_ready() {
    if node_gone "$1"; then
        tail -n 30 "$STATE/nodes/$1/log" >&2
        die "$1 exited; its log is $STATE/nodes/$1/log"
    fi
    "${1%-*}_ready" "$1"
}

start_node() {
    launch_node "$1"
    await "$1" node_ready "$1"
}

launch_nodes() {
    local node
    for node in $(list_nodes "$1"); do launch_node "$node"; done
}

await_nodes() {
    local node
    for node in $(list_nodes "$1"); do await "$node" node_ready "$node"; done
}

signal_node() {
    local pid
    if pid=$(node_pid "$1"); then kill "-$2" "$pid" 2>/dev/null || true; fi
}

kill_node() {
    signal_node "$1" KILL
    await "$1 to exit" node_gone "$1"
}

stop_node() {
    signal_node "$1" TERM
    # A frozen process handles no signal until it is continued.
    signal_node "$1" CONT
    if ! within 30 node_gone "$1"; then
        say "$1 did not stop within 30 s, so it is killed"
        kill_node "$1"
    fi
}
