#!/bin/sh
# pressure.sh ROUNDS: work on both processors with memory so short that Linux ages, evicts and
# swaps the pages of running programs. It fails if data is damaged, or if that has not happened.
set -e

fallocate -l 64M /swap
chmod 600 /swap
mkswap /swap >/dev/null
swapon /swap

mount -o remount,size=1G /dev/shm
cd /dev/shm
seq 20000 >numbers
ballast=/usr/lib/riscv64-linux-gnu/libc.so.6
copies=$(($(awk '/MemAvailable/ { print $2 }' /proc/meminfo) * 1024 / $(stat -c %s $ballast) + 10))

for _ in $(seq "$1"); do
    # dd keeps touching one buffer and awk builds a table, while files in memory push them out.
    dd if=/dev/zero of=/dev/null bs=8M count=50 status=none &
    awk '{ root[$1] = sqrt($1) } END { for (n = 1; n <= NR; n++) print int(root[n] ^ 2 + 0.5) }' \
        numbers | gzip -1 | gunzip >squares &
    for copy in $(seq $copies); do cp $ballast "ballast$copy"; done
    wait
    cmp numbers squares
    cmp $ballast ballast1
    rm ballast*
done

for counter in pswpin pswpout pgsteal_file; do
    grep "^$counter [1-9]" /proc/vmstat
done
