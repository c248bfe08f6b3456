"""The daemon as a process: its log, its tasks and its supervisor."""
