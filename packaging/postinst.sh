#!/bin/sh
# Installing never starts profiling; an upgrade restarts a service that was running.
set -e
if [ "$1" = configure ] && [ -z "${DPKG_ROOT:-}" ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    systemctl try-restart vprofd.service || true
fi
