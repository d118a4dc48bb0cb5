"""Keeps the entry points of registered deployments alive. The flows themselves are in `avng_flows`."""
