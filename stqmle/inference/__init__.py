"""Covariances, tests, diagnostics and forecasts."""
