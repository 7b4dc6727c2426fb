"""The compiled loops over vectors."""
