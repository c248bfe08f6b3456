"""Arrays in, arrays out: models, simulation, search, filter and forecasts."""
