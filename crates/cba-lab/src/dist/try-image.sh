# Runs $ARCHIVE as a container engine would: with the image's user, command and environment, on a read-only root.
mkdir layout volume secret
tar -xf "$ARCHIVE" -C layout
umoci unpack --rootless --image "layout:$TAG" bundle
setting() { python3 -c "import json; p = json.load(open('bundle/config.json'))['process']; print($1)"; }
USER_ID=$(setting "p['user']['uid']")
test "$USER_ID" != 0
mkdir bundle/rootfs/secret

contained() {
    unshare --map-root-user --mount sh -ec '
        mount --bind bundle/rootfs bundle/rootfs
        mount -o remount,bind,ro bundle/rootfs
        mount --bind volume bundle/rootfs/var/lib/cba-server
        mount --bind -o ro secret bundle/rootfs/secret
        exec "$@"' - env -i $(setting "*p['env']") $MORE \
        "$(command -v unshare)" --map-user="$USER_ID" --map-group="$USER_ID" --root=bundle/rootfs "$@"
}

contained cba-server init --address cba.example:7443
mv volume/*.key secret
chmod 0440 secret/*
MORE="CBA_SERVER_SEALING_KEY=/secret/sealing.key CBA_SERVER_OPERATOR_KEY=/secret/operator.key"
contained $(setting "*p['args']") 2> log &
until grep -q 'listening on 0.0.0.0:7443' log; do kill -0 $! || { cat log; exit 1; }; sleep 0.2; done

contained cba-server keys --place-ca > ca.pem
curl -fsS --noproxy '*' --cacert ca.pem --connect-to cba.example::127.0.0.1: https://cba.example:9743/readyz
contained cba-server invite door | grep 'CBA INVITE'
contained cba-server audit | grep '"by":"cba-server"'
contained cba-server backup -o - > backup
test -s backup
test "$(grep -c 'BEGIN CERTIFICATE' bundle/rootfs/etc/ssl/certs/ca-certificates.crt)" -gt 100
