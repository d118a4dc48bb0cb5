"""One flight line from delivery to product: plan, survey, scene, pass and publication."""
