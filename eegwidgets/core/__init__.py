"""What every part shares: errors, limits, channel names, checked data and results."""
