"""Deliveries, stores and exports."""
