"""Results to HoloViews objects, and those to Matplotlib figures."""
