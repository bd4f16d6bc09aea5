"""Files to MNE objects, their preparation, and example data."""
