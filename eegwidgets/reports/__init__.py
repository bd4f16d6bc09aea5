"""Reports of one recording or of a cohort, made by papermill."""
