"""The daemon: pipeline, durable state, HTTP, metrics and dashboard."""
