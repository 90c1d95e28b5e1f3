
# The operator enables a unit once it is set up. An upgrade restarts one that runs.
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    for unit in $UNITS; do systemctl try-restart "$unit" || true; done
fi
