#!/bin/bash
# Types the steps in $SHARED/steps into one shell, as a reader would, and keeps what each prints.
trap 'journalctl --no-pager -n 60 -u volumelet -u containerd; sync; echo o > /proc/sysrq-trigger' EXIT
. "$(dirname "$0")/stand-ins.sh"
cd ~

for commands in "$SHARED"/steps/*.sh; do
  step=${commands%.sh}
  if [ -e "$step.pattern" ]; then
    # A step whose output is shown only looks, so it is typed until the service has caught up with the last change.
    deadline=$((SECONDS + 200))
    until . "$commands" > "$step.out" 2>&1; grep -Pzq -f "$step.pattern" "$step.out"; do
      [ "$SECONDS" -lt "$deadline" ] || exit
      # The guest has one slow CPU, which the service needs more.
      sleep 3
    done
  else
    set -eo pipefail
    . "$commands" > "$step.out" 2>&1
    set +eo pipefail
  fi
  touch "$step.done"
  echo "step ${step##*/} was done after $SECONDS s"
done
