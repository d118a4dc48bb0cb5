"""The public verbs. Each imports what it needs when called, which keeps start-up short.

Their examples run as tests, on a small simulated line: see tests/api/test_examples.py.
"""

from avng_dask.api.analysis import change, classify, derive, detect, library, regress, summarise, transform, unmix
from avng_dask.api.campaign import mosaic, reprocess, serve, status
from avng_dask.api.lines import build_lut, correct, demo, info, ingest, open_delivery, process
from avng_dask.api.products import calibrate, export, open_l2, validate, view
from avng_dask.result import MapResult, Result
from avng_dask.settings import Settings

__all__ = [
    "MapResult",
    "Result",
    "Settings",
    "build_lut",
    "calibrate",
    "change",
    "classify",
    "correct",
    "demo",
    "derive",
    "detect",
    "export",
    "info",
    "ingest",
    "library",
    "mosaic",
    "open_delivery",
    "open_l2",
    "process",
    "regress",
    "reprocess",
    "serve",
    "status",
    "summarise",
    "transform",
    "unmix",
    "validate",
    "view",
]
