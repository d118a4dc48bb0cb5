"""The L1 and L2 stores, the product around them, and the item that commits it."""
