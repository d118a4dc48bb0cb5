"""What the analysis verbs share: their input, the plan of a map, and its delivery to the user."""
