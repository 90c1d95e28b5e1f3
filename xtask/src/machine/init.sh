#!/bin/busybox sh
# The guest's first process. /host is a folder of the host, with the TAs, the programs and secure storage.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
for module in /modules/*.ko; do insmod "$module"; done

# There is no default route. QEMU shows the host's loopback as 10.0.2.2.
ip link set lo up
ip addr add 10.0.2.15/24 dev eth0
ip link set eth0 up
# A TA cannot limit the time of a connect. This ends an unanswered one after 7 s.
echo 2 >/proc/sys/net/ipv4/tcp_syn_retries
echo 0 >/proc/sys/net/ipv4/tcp_syn_linear_timeouts

mount -t 9p -o trans=virtio,version=9p2000.L,msize=262144 host /host
cd /host
# QEMU reuses the code that it has translated only while a program stays at one place in memory.
cp bin/* /bin
echo 0 >/proc/sys/kernel/randomize_va_space
# As the cba-ta package has systemd do: without the trap, a TA that sends on a closed connection kills
# the supplicant, and without a restart so does a program that is killed inside a call.
(trap '' PIPE; until setsid tee-supplicant -f /host/tee; do echo "guest: tee-supplicant ended with $?"; sh /free-supplicant-device; sleep 0.5; done) </dev/null &

if [ -e /host/interactive ]; then
    setsid cttyhack sh
else
    # Each line on the console names a script to run. Several may run at once.
    stty -echo
    echo "guest: ready"
    while read -r job && [ "$job" != off ]; do
        (sh "jobs/$job.sh" >"jobs/$job.out" 2>"jobs/$job.err"; echo "guest: job $job ended with $?.") &
    done
fi
sync
poweroff -f
