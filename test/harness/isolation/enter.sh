#!/bin/bash
# PID 1 of a test's namespaces: sets them up, runs its arguments, and reaps orphans meanwhile.
set -eu
if [ "$VOLUMELET_TEST_ISOLATION" = root ]; then
  if [ -d "$VOLUMELET_TEST_UNPACKED/usr" ]; then
    # The machine's own programs come first, so nothing that is installed is replaced.
    mount -t overlay overlay -o "lowerdir=/usr:$VOLUMELET_TEST_UNPACKED/usr" /usr
    mount -t overlay overlay -o "lowerdir=/etc:$VOLUMELET_TEST_UNPACKED/etc" /etc
  fi
  for directory in /run /var/log; do mount -t tmpfs tmpfs "$directory"; done
  # What the tests write under /var/lib goes with the namespace. The package database stays in view.
  mkdir /run/dpkg
  [ ! -d /var/lib/dpkg ] || mount --bind /var/lib/dpkg /run/dpkg
  mount -t tmpfs tmpfs /var/lib
  ln -s /run/dpkg /var/lib/dpkg
fi
mount --make-rshared /
if command -v ip >/dev/null; then ip link set lo up; fi
"$@" <&0 &
wait $!
