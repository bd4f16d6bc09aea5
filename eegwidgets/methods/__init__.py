"""The numerics, one method to a file: no plotting, no files, no truth."""
