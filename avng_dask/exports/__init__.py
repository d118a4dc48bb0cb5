"""The export verb: a product's variables as a file for other software."""
