"""Names, times and positions, as pure functions."""
