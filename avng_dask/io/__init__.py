"""Files and stores, in a folder for each job. Imports point from `exports` down to `text`."""
