
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    for unit in $UNITS; do systemctl disable --now "$unit" || true; done
fi
