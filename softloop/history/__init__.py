"""What happened, kept in SQLite: for trends, export and replay."""
