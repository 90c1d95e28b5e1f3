# Has other people's programs try the API and a place certificate. $PYTHON is the folder that holds them.
cba-csi simulate --seconds 600 -o shop.pcap
cba-sensor init --dir sensor --address 127.0.0.1:7444 > pairing.txt
cba-sensor serve --dir sensor --replay shop.pcap 2> sensor.log &
cba-server init --address 127.0.0.1:7443
CBA_SERVER_TRUST_DOMAIN=shops.example CBA_SERVER_PAGE_TOKEN=0123456789abcdef cba-server serve 2> server.log &
until grep -qs listening sensor.log && grep -qs listening server.log; do sleep 0.2; done
cba-server invite till-1 --sensor pairing.txt --label shop=7 > invite.txt
cba --tee soft:device provision invite.txt
cba --tee soft:device enroll
cba --tee soft:device watch --count 1 --certificate place.crt --key place.key
curl -fsS --noproxy '*' http://127.0.0.1:9743/api/place-ca > place-ca.pem

"$PYTHON/python" - <<'END'
from pathlib import Path
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store

store = Store(x509.load_pem_x509_certificates(Path("place-ca.pem").read_bytes()))
leaf = x509.load_pem_x509_certificate(Path("place.crt").read_bytes())
client = PolicyBuilder().store(store).build_client_verifier().verify(leaf, [])
assert client.subjects == [x509.UniformResourceIdentifier("spiffe://shops.example/software/till-1")], client.subjects
END

# Each metric that an alert rule names is one that the server has.
curl -fsS --noproxy '*' http://127.0.0.1:9743/metrics > metrics
for name in $(grep -o 'cba_[a-z_]*' "$RULES"); do grep -q "^$name[ {]" metrics || { echo "no $name"; exit 1; }; done

# Its commands are made up, so the server has a network of its own. The device is deleted last.
TOKEN=$(cba-server token add tester --role operator)
for which in exclude include; do
    NO_PROXY='*' "$PYTHON/schemathesis" run http://127.0.0.1:9743/api/openapi.json --header "Authorization: Bearer $TOKEN" \
        --$which-operation-id delete --phases examples,coverage,fuzzing --max-examples 20 --seed 1 --request-timeout 120 \
        --suppress-health-check all \
        --checks not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance,ignored_auth
done
cba-server audit | grep '"by":"token:tester"' | grep '"event":"delete"'
