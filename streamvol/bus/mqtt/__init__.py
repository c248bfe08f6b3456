"""MQTT as a source and a sink."""
