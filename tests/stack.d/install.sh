# shellcheck shell=bash
# System packages, Kafka's jars and their class archive.

# From 4.3 on, a lone broker that restarts can leave transactions hanging; see docs/guarantees.md.
KAFKA_VERSION=4.2.2
KAFKA_HOME=$CACHE/kafka-$KAFKA_VERSION

have() { command -v "$1" >/dev/null; }

have_java() {
    have java && [[ $(java -version 2>&1) =~ version\ \"([0-9]+) ]] && ((BASH_REMATCH[1] >= 17))
}

# Cluster bus ports can be chosen from Redis 7 on.
have_redis() {
    have redis-server && have redis-cli &&
        [[ $(redis-server --version) =~ v=([0-9]+) ]] && ((BASH_REMATCH[1] >= 7))
}

# Debian's packages start their service unless policy-rc.d forbids it. A policy that is already
# there is the machine's own decision, and stays.
apt_install() (
    local sudo=() policy=/usr/sbin/policy-rc.d
    ((EUID == 0)) || sudo=(sudo -n)
    if [[ ! -e $policy ]]; then
        trap '"${sudo[@]}" rm -f "$policy"' EXIT
        printf '#!/bin/sh\nexit 101\n' | "${sudo[@]}" install -m 755 /dev/stdin "$policy"
    fi
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$1"
    # Nor should it come up at the next boot.
    if [[ $1 == redis-server ]] && have systemctl; then
        "${sudo[@]}" systemctl disable --quiet redis-server || true
    fi
)

# need WHAT PACKAGE CHECK...
need() {
    if "${@:3}"; then return; fi
    if have apt-get && { ((EUID == 0)) || sudo -n true 2>/dev/null; }; then
        say "installing $2"
        apt_install "$2"
    fi
    "${@:3}" || die "needs $1 on the PATH. On Debian or Ubuntu: sudo apt-get install $2"
}

fetch_kafka() {
    need Maven maven have mvn
    say "fetching Kafka $KAFKA_VERSION into $KAFKA_HOME"
    rm -rf "$KAFKA_HOME/partial"
    mvn --batch-mode --quiet --file "$TESTS/stack.d/pom.xml" "-Dkafka.version=$KAFKA_VERSION" \
        org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies \
        -DincludeScope=runtime "-DoutputDirectory=$KAFKA_HOME/partial"
    mv "$KAFKA_HOME/partial" "$KAFKA_HOME/libs"
}

discard_trial() { SPANLOOM_STACK_DIR=$KAFKA_HOME/trial "$TESTS/stack" down; }

# Runs a broker once and keeps the classes that it loaded, which shortens every later start.
# A JVM that cannot use the archive ignores it.
archive_classes() (
    say 'archiving the classes of a broker, for quicker starts'
    discard_trial
    mkdir -p "$STATE/parts"
    trap discard_trial EXIT
    STACK_JAVA_OPTIONS=$KAFKA_QUICK_START kafka_create kafka
    STACK_JAVA_OPTIONS="$KAFKA_QUICK_START -XX:ArchiveClassesAtExit=classes.jsa" launch_nodes kafka
    await_nodes kafka
    stop_node kafka-1
    # One attempt is enough, since the archive only saves time.
    mv "$STATE/nodes/kafka-1/classes.jsa" "$KAFKA_HOME" || touch "$KAFKA_HOME/classes.jsa"
)

install_kafka() (
    mkdir -p "$KAFKA_HOME"
    lock "$CACHE"
    need OpenSSL openssl have openssl
    need 'Java 17 or later' default-jre-headless have_java
    [[ -d $KAFKA_HOME/libs ]] || fetch_kafka
    [[ -f $KAFKA_HOME/classes.jsa ]] || STATE=$KAFKA_HOME/trial archive_classes
)

install_redis() (
    mkdir -p "$CACHE"
    lock "$CACHE"
    need OpenSSL openssl have openssl
    need 'redis-server and redis-cli 7 or later' redis-server have_redis
)
