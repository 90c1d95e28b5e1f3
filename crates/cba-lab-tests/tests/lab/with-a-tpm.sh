# Clevis with its pins tpm2 and tang, and curl with a key that never leaves the TPM.
set -x -o pipefail
await() { timeout 120 sh -c "until $1; do sleep 0.2; done"; }
refused() { if "$@"; then return 1; fi; }
play() {
    cba-csi simulate --place "$1" --seed "$2" --seconds 1200 -o "$2.pcap"
    cba-sensor serve --dir sensor --replay "$2.pcap" 2>"$2.log" & SENSOR=$!
    await "grep -qs listening $2.log"
}
tpm() {
    mkdir "$1.state"
    swtpm socket --tpm2 --tpmstate "dir=$1.state" --server "type=unixio,path=$1" --ctrl "type=unixio,path=$1.ctrl" \
        --flags not-need-init,startup-clear &
    await "test -S $1"
}
export CBA_SERVER_DIR=server CBA_TEE=tpm:device CBA_TPM=tpm TMPDIR=$PWD no_proxy='*'
export TPM2TOOLS_TCTI=swtpm:path=tpm
tpm tpm
cba-sensor init --dir sensor --address 127.0.0.1:7444 >pairing.txt
play 0 1
cba-server init --address 127.0.0.1:7443
cba-server serve 2>server.log &
await "grep -qs listening server.log"

# The endorsement key is the one that the TPM's own tools give.
cba attestation-key >ek.pem
tpm2_createek -G ecc -c ek.ctx -f pem -u tools.pem
tpm2_flushcontext -t
cmp <(openssl pkey -pubin -in ek.pem) tools.pem
cba-server invite till --sensor pairing.txt --endorsement-key tools.pem >invite.txt
cba provision invite.txt
cba enroll

# A handshake holds more objects than a TPM has room for. This swaps them, as the kernel does behind /dev/tpmrm0.
export DBUS_SESSION_BUS_ADDRESS=unix:abstract=bus TPM2OPENSSL_TCTI=tabrmd:bus_type=session
dbus-daemon --session --address $DBUS_SESSION_BUS_ADDRESS --print-address >bus &
await "test -s bus"
tpm2-abrmd --session --tcti $TPM2TOOLS_TCTI &
await "tpm2_getrandom --tcti $TPM2OPENSSL_TCTI --hex 1"
cat >tpm.cnf <<END
openssl_conf = init
[init]
providers = providers
random = random
[random]
properties = provider=default
[providers]
tpm2 = on
default = on
[on]
activate = 1
END
OPENSSL_CONF=tpm.cnf openssl genpkey -propquery provider=tpm2 -algorithm EC -pkeyopt group:P-256 -out place.key
grep 'BEGIN TSS2 PRIVATE KEY' place.key
OPENSSL_CONF=tpm.cnf openssl req -new -key place.key -subj /CN=any -out place.csr
cba watch --count 1 --csr place.csr --certificate place.crt
cba-server keys --place-ca >place-ca.pem
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost -keyout own.key -out own.crt
cat >nginx.conf <<'END'
daemon off; master_process off; pid nginx.pid; events {}
http { access_log off; client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
    server { listen 127.0.0.1:8443 ssl; ssl_certificate own.crt; ssl_certificate_key own.key;
        ssl_client_certificate place-ca.pem; ssl_verify_client on; ssl_protocols TLSv1.3; location / { return 200 $ssl_client_s_dn; } } }
END
nginx -e stderr -p "$PWD" -c nginx.conf &
await "test -s nginx.pid"
visit() { OPENSSL_CONF=tpm.cnf curl -sS --cacert own.crt --cert place.crt --key place.key https://localhost:8443/; }
test "$(visit)" = OU=tpm,CN=till
tpm other
TPM2OPENSSL_TCTI=swtpm:path=other refused visit 2>told
grep 'private key' told

mkdir tang
/usr/libexec/tangd-keygen tang
socat TCP-LISTEN:7500,bind=127.0.0.1,reuseaddr,fork EXEC:'/usr/libexec/tangd tang' &
await "curl -sf 127.0.0.1:7500/adv >adv.jws"
echo takings | clevis encrypt cba '{}' >alone.jwe
test "$(clevis decrypt <alone.jwe)" = takings
refused clevis encrypt cba '{"tee":"x"}' </dev/null
pins='{"t":3,"pins":{"cba":{},"tpm2":{},"tang":{"url":"http://127.0.0.1:7500","adv":"adv.jws"}}}'
echo takings | clevis encrypt sss "$pins" >all.jwe
test "$(clevis decrypt <all.jwe)" = takings
printf recovery >passphrase
truncate -s 32M data
cryptsetup luksFormat --batch-mode --pbkdf pbkdf2 --pbkdf-force-iterations 1000 data passphrase
cba disk bind data --key-file passphrase --json | grep '^{"crypttab":"data UUID='
refused cba disk bind data --key-file passphrase
refused cba disk unbind data --key-file pairing.txt
refused cba disk unbind data </dev/null
cba disk unbind data --key-file passphrase
refused cba disk key data
clevis luks bind -y -d data -k passphrase cba '{}'
clevis luks pass -d data -s 1 | cryptsetup open --test-passphrase --key-file - data

# A volume whose only key is another token's has no way back.
cryptsetup luksKillSlot --batch-mode data 0 </dev/null
refused cba disk bind data --key-file passphrase 2>told
grep 'no recovery passphrase' told

kill $SENSOR; wait $SENSOR || true
play 1 2
refused clevis decrypt <alone.jwe
refused clevis decrypt <all.jwe
refused clevis luks pass -d data -s 1
