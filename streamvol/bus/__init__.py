"""Sources and sinks, and the mapping of their messages to bars."""
