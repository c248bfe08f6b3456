"""What a user says of sources and sinks, checked, with presets filled in."""
