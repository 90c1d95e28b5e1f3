
# The operator enables a unit once it is set up. An upgrade restarts one that runs, if policy-rc.d allows it.
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
    systemctl --system daemon-reload || true
    for unit in $UNITS; do deb-systemd-invoke try-restart "$unit" || true; done
fi
