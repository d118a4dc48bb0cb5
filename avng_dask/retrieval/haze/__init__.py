"""The aerosol over a line: its evidence, its type and height, and its optical depth in each box."""
