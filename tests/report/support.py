import re

_ADVICE = [
    "Add",
    "Check",
    "Choose",
    "Compare",
    "Distrust",
    "Give",
    "Leave",
    "Mask",
    "Mend",
    "Process",
    "Read",
    "Treat",
    "Use",
]


def says_what_to_do(warning):
    """Whether a later sentence or clause starts with an imperative."""
    return bool(re.search(rf"[.;:] ({'|'.join(_ADVICE)}) ", warning, re.IGNORECASE))
