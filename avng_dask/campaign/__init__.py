"""Many flight lines: the inbox, the ledger, the catalogue and reprocessing."""
