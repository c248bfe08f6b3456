"""Websocket feeds: reading one, and serving one."""
