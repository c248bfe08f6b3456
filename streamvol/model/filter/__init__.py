"""Online Bayesian filtering of the hidden log-volatility, by a small mixture of models."""
