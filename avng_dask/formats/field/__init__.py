"""Field instruments' files, recognised by their content."""
