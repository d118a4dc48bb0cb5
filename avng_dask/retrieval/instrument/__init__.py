"""The instrument as a line shows it: its noise, its faulty detector elements and stripes, and its smile.

`measurement` finds them in a few whole rows of the survey, and `mending` undoes them in a block. The record that holds
them is in `retrieval.instrument_model`, since the setup that the measurement reads also carries its result.
"""
