"""Flight lines on one north-up grid. plan.py has the order of the steps."""
