"""Object names: their synonyms and their positions."""
