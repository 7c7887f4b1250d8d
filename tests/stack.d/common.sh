# shellcheck shell=bash
# Messages, waiting and locking.

say() { echo "stack: $*" >&2; }

die() {
    say "$@"
    exit 1
}

# within SECONDS COMMAND...: succeeds as soon as the command does.
within() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.05
    done
}

# await WHAT COMMAND...: the limit is generous because tests share their cores with compilers.
await() {
    within 120 "${@:2}" || die "gave up waiting for $1; logs are in $STATE/nodes"
}

# Holds a folder until this shell or subshell exits.
lock() {
    local descriptor
    exec {descriptor}<"$1"
    flock "$descriptor"
}

# Quotes only when it must, so that programs can read the lines without a shell.
print_export() {
    if [[ $2 =~ ^[[:alnum:]_@%+=:,./-]*$ ]]; then
        echo "export $1=$2"
    else
        echo "export $1=${2@Q}"
    fi
}
