"""A Prefect deployment stores its flow's import path, and those made by release 0.1.0 store this one."""

from avng_flows.definitions import process_line, reprocess_archive

__all__ = ["process_line", "reprocess_archive"]
