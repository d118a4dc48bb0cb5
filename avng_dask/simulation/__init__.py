"""Forward-modelled flight lines for the demo, tests and benchmarks. They use our own tables, so prove no accuracy."""
