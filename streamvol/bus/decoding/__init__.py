"""From a message's bytes to bars, whatever carried it."""
