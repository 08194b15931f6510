"""Questions to the archive. Nothing here imports numpy or astropy until it must."""
