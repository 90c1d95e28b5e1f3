
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl --system daemon-reload || true
fi

if [ "$1" = purge ]; then
    # A removal while systemd did not run has left them enabled.
    for unit in $UNITS; do rm -f "$DPKG_ROOT"/etc/systemd/system/*.wants/"$unit"; done
    # Keys cannot be made again, so only their owner deletes them.
    for folder in $FOLDERS; do
        if [ -d "$DPKG_ROOT$folder" ] && ! rmdir "$DPKG_ROOT$folder" 2>/dev/null; then
            echo "$PACKAGE: $folder is kept, since it holds keys; delete it once you no longer need them"
        fi
    done
fi
