"""What the analysis verbs share: their inputs, the plan of a map, saved models, and the writing of the result."""
