"""The methods behind live controls: one base, and one file per explorer."""
