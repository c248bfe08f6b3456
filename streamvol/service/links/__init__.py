"""The sources and sinks that are running, and changing them while bars flow."""
