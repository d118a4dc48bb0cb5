"""Where the sun is."""

from __future__ import annotations

import math
from datetime import datetime


def earth_sun_distance(when: datetime) -> float:
    """In AU, to about 2e-4, from the Earth's mean anomaly (Astronomical Almanac, low-precision formula)."""
    days = when.timestamp() / 86400 - 10957.5  # since 2000-01-01 12:00 UTC
    anomaly = math.radians(357.529 + 0.98560028 * days)
    return 1.00014 - 0.01671 * math.cos(anomaly) - 0.00014 * math.cos(2 * anomaly)
