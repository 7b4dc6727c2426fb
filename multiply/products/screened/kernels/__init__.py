"""Compiled code that only the screened product uses."""
