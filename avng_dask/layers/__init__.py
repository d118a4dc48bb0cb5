"""One module for each thing mapped. `base` says what a layer declares, and `registry` finds them all."""
