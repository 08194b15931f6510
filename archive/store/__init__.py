"""Documents to SQL rows and back, with no knowledge of any format."""
