#!/bin/busybox sh
# A VM's first process. /host is a folder of the host, with the TAs, the programs and secure storage.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
for module in $(ls /modules); do insmod "/modules/$module"; done
# Xen keeps the serial port, so each of its VMs has a console of its own.
console=/dev/ttyAMA0
[ -e /proc/device-tree/hypervisor ] && console=/dev/hvc0
until [ -e $console ]; do sleep 0.1; done
exec <>$console >&0 2>&0

# Each card's MAC address ends in its IP address. There is no default route.
ip link set lo up
for card in /sys/class/net/eth*; do
    ip addr add "$(printf '%d.%d.%d.%d/24' $(sed 's/^..:..//; s/:/ 0x/g' "$card/address"))" dev "${card##*/}"
    ip link set "${card##*/}" up
done
mount -t 9p -o trans=virtio,version=9p2000.L,msize=262144 host /host
# QEMU reuses the code that it has translated only while a program stays at one place in memory.
echo 0 >/proc/sys/kernel/randomize_va_space

# A disk holds a whole system, where systemd and the packages do the rest.
if [ -b /dev/vda ]; then
    mkdir /disk
    mount -t ext4 /dev/vda /disk
    for folder in dev proc sys host; do mount --move /$folder /disk/$folder; done
    exec switch_root /disk /usr/lib/systemd/systemd
fi

# A TA cannot limit the time of a connect. This ends an unanswered one after 7 s.
echo 2 >/proc/sys/net/ipv4/tcp_syn_retries
echo 0 >/proc/sys/net/ipv4/tcp_syn_linear_timeouts
cd /host
# Out of the host's folder, a program would not stay at one place either.
cp bin/* /bin
# An emulated RPMB that lasts is a mapped file, which the host's folder cannot hold.
[ -e rpmb ] && cp rpmb /
# As the cba-ta package has systemd do: without the trap, a TA that sends on a closed connection kills
# the supplicant, and without a restart so does a program that is killed inside a call.
if [ -e /dev/teepriv0 ]; then
    (trap '' PIPE; until setsid tee-supplicant -f /host/tee; do echo "guest: tee-supplicant ended with $?"; sh /free-supplicant-device; sleep 0.5; done) </dev/null &
fi

if [ -e /host/interactive ]; then
    echo "guest: ready"
    setsid sh -c "exec sh <>$console >&0 2>&0"
else
    # Each line on the console names a script to run. Several may run at once.
    stty -echo
    echo "guest: ready"
    while read -r job && [ "$job" != off ]; do
        (sh "jobs/$job.sh" >"jobs/$job.out" 2>"jobs/$job.err"; echo "guest: job $job ended with $?.") &
    done
fi
[ -e /rpmb ] && cp /rpmb /host
# On most platforms QEMU outlives a power-off, so the host ends it.
sync
# The end of a user's shell has hung up on the console as it was open.
printf '\nguest: off\n' >$console
exec sleep 1d
