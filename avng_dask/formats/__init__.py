"""Readers of users' files: deliveries, tables, field instruments, spectral libraries and vectors."""
