"""The instrument as a line shows it: its noise, its faulty detector elements and stripes, and its smile.

`measurement` finds them in a few whole rows of the survey, `model` holds them, and `mending` undoes them in a block.
"""
