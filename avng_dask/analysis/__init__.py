"""The verbs that analyse reflectance. Each has a module or a folder; `maps` holds what they share."""
