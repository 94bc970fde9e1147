#!/bin/bash
# Runs as a service of a real systemd, beside the installed package. Each step prints "ok NAME".
set -eu
trap 'echo "failed at line $LINENO"; journalctl --no-pager -n 30 -u volumelet' ERR
trap 'sync; echo o > /proc/sysrq-trigger' EXIT

await() { until eval "$1"; do sleep 0.2; done; }
show() { systemctl show --value --property="$1" volumelet; }
mounts() { grep ' /var/lib/kubelet/pods/' /proc/self/mountinfo; }
# The service is up again as another process, on the very same mounts.
survived() {
  await '[ "$(show ActiveState)" = active ] && [ "$(show MainPID)" != "$pid" ]'
  pid=$(show MainPID)
  [ "$(mounts)" = "$before" ]
  [ "$(cat "$memory/canary")" = alive ]
  echo "ok $1"
}

systemctl start kubelet
systemctl start volumelet
[ "$(show ActiveState) $(systemctl is-active kubelet)" = "inactive active" ]
systemctl stop kubelet
echo "ok it declines beside a kubelet"

systemctl start volumelet
await 'mounts >/dev/null'
pid=$(show MainPID)
before=$(mounts)
memory=$(echo /var/lib/kubelet/pods/*/volumes/kubernetes.io~empty-dir/memory)
echo alive > "$memory/canary"
echo "ok it mounts"

systemctl restart volumelet
survived restart
kill -KILL "$pid"
survived SIGKILL
kill -STOP "$pid"
survived watchdog
journalctl --no-pager -u volumelet | grep -q 'Watchdog timeout'
journalctl --no-pager -u volumelet -p info..info | grep -q 'ready version'
journalctl --no-pager -u volumelet -p warning | grep -q 'broken.yaml'
echo "ok priorities"

for directory in /etc/systemd/system /etc/default /etc/volumelet; do
  cp -a "$directory" "/run/copy-${directory##*/}"
  mount --bind "/run/copy-${directory##*/}" "$directory"
done
"$NODE" "$MAIN" install
show ExecStart | grep -qF "$MAIN"
survived install
