#!/bin/sh
# The README's walk-through on simulated captures, with the programs on PATH, in the current folder.
# The argument is a loopback address whose ports 7443 and 7444 are free.
set -eu
host=${1:-127.0.0.1}
server='' sensor=''
trap 'kill $server $sensor 2>/dev/null || true; wait' EXIT

await() { # log, process
    for _ in $(seq 1200); do
        grep -qs 'listening on' "$1" && return
        kill -0 "$2" 2>/dev/null || break
        sleep 0.1
    done
    cat "$1" >&2
    return 1
}

replay() { # place, seed
    [ -z "$sensor" ] || { kill "$sensor" && wait "$sensor"; } || true
    cba-csi simulate -o "$2.pcap" --place "$1" --seed "$2"
    cba-sensor serve --dir N --replay "$2.pcap" >"sensor-$2.log" 2>&1 &
    sensor=$!
    await "sensor-$2.log" "$sensor"
}

cba-sensor init --dir N --address "$host:7444" >pairing.txt
replay 0 1
cba-server init --dir S --address "$host:7443"
cba-server serve --dir S >server.log 2>&1 &
server=$!
await server.log "$server"
cba-server invite door-1 --dir S --sensor pairing.txt --assurance software >invite.txt
cba-server keys --dir S >keys.pem

cba --tee soft:D provision invite.txt
cba --tee soft:D enroll
NONCE=$(cba nonce)
replay 0 2
PROOF=$(cba --tee soft:D prove "$NONCE")
cba --tee soft:D verify "$NONCE" "$PROOF" --device door-1 --assurance software
cba verify "$NONCE" "$PROOF" --device door-1 --assurance software --keys keys.pem
cba --tee soft:D watch --count 1

replay 1 3
status=0
cba --tee soft:D prove "$(cba nonce)" || status=$?
[ "$status" = 1 ] || { echo "a proof from another place exited with $status, not 1" >&2; exit 1; }
