"""The microgrid central controller: forecasts in, versioned settings out."""
