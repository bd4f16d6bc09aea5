"""Forward models: what a current dipole in the brain does to each electrode."""
