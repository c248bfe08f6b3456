"""A bar's way through the daemon, from its queue to the sinks."""
