"""The filters that choose files and observations, from the user's text to SQL."""
