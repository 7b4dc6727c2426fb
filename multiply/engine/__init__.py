"""One product: its halo, its messages and its arithmetic."""
