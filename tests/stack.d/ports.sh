# shellcheck shell=bash
# Free loopback ports that stay ours while a node is stopped.
#
# A reservation is a link in the cache that points at its stack. Ports lie below the range that the
# kernel gives to outgoing connections, so that no client takes one either.

port_in_use() {
    grep -qsE "^ *[0-9]+: [0-9A-F]+:$(printf %04X "$1") " /proc/net/tcp /proc/net/tcp6
}

reserve_port() {
    local port
    mkdir -p "$CACHE/ports"
    for _ in {1..200}; do
        port=$((20000 + RANDOM % 12000))
        if ! port_in_use "$port" && ln -sT "$STATE" "$CACHE/ports/$port" 2>/dev/null; then
            echo "$port"
            return
        fi
    done
    die "found no free port"
}

# Also drops the reservations of stacks whose folder was deleted.
release_ports() {
    local link
    for link in "$CACHE"/ports/*; do
        if [[ $link -ef $STATE || ! -e $link ]]; then rm -f "$link"; fi
    done
}
