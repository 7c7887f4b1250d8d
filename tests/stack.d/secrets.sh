# shellcheck shell=bash
# A throwaway password, certificate authority and server certificate, shared by a stack's nodes.

password() { cat "$STATE/secrets/password"; }

# certificate NAME SUBJECT OPENSSL_ARGS...
certificate() {
    local file=$STATE/secrets/$1 output
    # The system's config would add extensions of its own, marking the server as an authority.
    output=$(openssl req -x509 -config /dev/null -days 365 -subj "/CN=$2" -nodes \
        -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout "$file.key" -out "$file.pem" \
        "${@:3}" 2>&1) || die "openssl failed: $output"
}

create_secrets() (
    local dir=$STATE/secrets
    [[ ! -f $dir/password ]] || return 0
    umask 077
    mkdir -p "$dir"
    certificate ca 'Spanloom test CA' \
        -addext basicConstraints=critical,CA:TRUE \
        -addext keyUsage=critical,keyCertSign
    certificate server localhost -CA "$dir/ca.pem" -CAkey "$dir/ca.key" \
        -addext basicConstraints=critical,CA:FALSE \
        -addext keyUsage=critical,digitalSignature \
        -addext extendedKeyUsage=serverAuth,clientAuth \
        -addext subjectAltName=DNS:localhost,IP:127.0.0.1
    # Kafka wants key and certificate in one file.
    cat "$dir/server.key" "$dir/server.pem" >"$dir/keystore.pem"
    openssl rand -hex 16 >"$dir/password"
)

secret_exports() {
    print_export STACK_PASSWORD "$(password)"
    print_export STACK_CA_FILE "$STATE/secrets/ca.pem"
    print_export STACK_CERT_FILE "$STATE/secrets/server.pem"
    print_export STACK_KEY_FILE "$STATE/secrets/server.key"
}
