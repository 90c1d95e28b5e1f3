
# Whether a unit may be stopped is for policy-rc.d to say.
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    for unit in $UNITS; do
        deb-systemd-invoke stop "$unit" || true
        systemctl --system disable "$unit" || true
    done
fi
