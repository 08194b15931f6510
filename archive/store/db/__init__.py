"""This package handles connections, transactions and statements, on SQLite and PostgreSQL."""
