"""The classify verb. scikit-learn fits each classifier, which is then plain arrays that can be saved."""
