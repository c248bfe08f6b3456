"""What every connection shares: its state, its credentials and its reconnection."""
