"""Threads and buffers within a rank. Nothing here sends a message."""
