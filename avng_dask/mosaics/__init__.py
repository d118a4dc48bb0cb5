"""Flight lines on one north-up grid. planning.py has the order of the steps."""
