"""The indexes that find observations by name, time and position."""
