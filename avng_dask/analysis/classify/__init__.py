"""The `classify` verb: `training` gathers samples, `learning` fits and tests the `classifiers`, `plan` maps them."""
