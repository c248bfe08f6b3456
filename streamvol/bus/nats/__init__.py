"""NATS JetStream as a source and a sink. `subjects` and `partitions` work without nats-py."""
