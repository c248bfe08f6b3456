#!/bin/sh
# Gets the programs that the tests start, or says the one command that does.
set -eu
PATH="$PATH:/usr/sbin:/usr/local/sbin"

missing=""
need() { command -v "$1" >/dev/null 2>&1 || missing="$missing $2"; }
need mosquitto mosquitto
need mosquitto_sub mosquitto-clients
need nats-server nats-server
need prometheus prometheus
need promtool prometheus
need chromium chromium
need systemd-analyze systemd
[ -n "$missing" ] || exit 0

install="apt-get install -y --no-install-recommends$missing"
if ! command -v apt-get >/dev/null 2>&1; then
    echo "The tests need these packages, by their Debian names:$missing" >&2
    exit 1
elif [ "$(id -u)" -ne 0 ]; then
    echo "The tests need programs that only root may install. Run this, then make test again:" >&2
    echo "  sudo sh -c 'apt-get update && $install'" >&2
    exit 1
fi
echo "Installing$missing"
apt-get update -qq
DEBIAN_FRONTEND=noninteractive $install -qq >/dev/null
