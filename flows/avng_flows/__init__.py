"""Prefect flows, and the service that starts them. Nothing outside this package imports Prefect."""

import os

QUIET_PREFECT = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}

for _name, _value in QUIET_PREFECT.items():  # Prefect reads these as it is imported
    os.environ.setdefault(_name, _value)
