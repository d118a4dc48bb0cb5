"""The `change` verb: `pairing` lays AFTER on BEFORE's pixels, `comparisons` judges each pair, and `plan` joins them."""
