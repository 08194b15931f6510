"""This package turns the user's filters into SQL. `registry.py` declares them."""
