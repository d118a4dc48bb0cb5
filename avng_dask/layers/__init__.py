"""The things that are mapped. `base` says what a layer declares, and `registry` finds each module's `LAYERS`."""
