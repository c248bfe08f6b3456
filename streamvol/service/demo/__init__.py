"""The real daemon, reading a simulated market over a loopback websocket."""
