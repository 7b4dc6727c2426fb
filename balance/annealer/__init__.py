"""The search for bundles: `search` picks a grid, `anneal` cools, `steps` moves, `ledger` prices."""
