"""The paper's random search for the hidden volatility."""
