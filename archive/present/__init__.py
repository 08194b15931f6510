"""Results for people and their programs: listings, output formats, terminal tables and plots."""
