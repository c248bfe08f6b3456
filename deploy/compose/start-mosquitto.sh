#!/bin/sh
# The broker's container: the shipped configuration, with passwords from the environment.
set -eu
umask 077
mkdir -p /etc/mosquitto /var/lib/mosquitto

# The container's own loopback is out of the other containers' reach.
sed '/^listener /s/ 127\.0\.0\.1$//' /shipped/mosquitto.conf >/etc/mosquitto/mosquitto.conf
cp /shipped/acl /etc/mosquitto/acl

# Made anew, since mosquitto_passwd wants a file that its own user owns.
rm -f /etc/mosquitto/passwords
touch /etc/mosquitto/passwords
mosquitto_passwd -b /etc/mosquitto/passwords feed "$MQTT_FEED_PASSWORD"
mosquitto_passwd -b /etc/mosquitto/passwords streamvol "$MQTT_STREAMVOL_PASSWORD"
mosquitto_passwd -b /etc/mosquitto/passwords reader "$MQTT_READER_PASSWORD"
# Only books need these two. With no password, there is no such user.
if [ -n "${MQTT_POSITIONS_PASSWORD:-}" ]; then
  mosquitto_passwd -b /etc/mosquitto/passwords positions "$MQTT_POSITIONS_PASSWORD"
fi
if [ -n "${MQTT_RISK_PASSWORD:-}" ]; then
  mosquitto_passwd -b /etc/mosquitto/passwords risk "$MQTT_RISK_PASSWORD"
fi

chown -R mosquitto:mosquitto /etc/mosquitto /var/lib/mosquitto
exec mosquitto -c /etc/mosquitto/mosquitto.conf
