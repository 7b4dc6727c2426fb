"""The density matrix to a named accuracy, by screened products on tiles.

`factor` finds a Z with ZᴴSZ = I. `sp2` or `foe` turns F = ZᴴHZ into X, or `response` updates an earlier X.
K is ZXZᴴ, or in a large basis it comes from `orbitals`, for which those are found only roughly. The audits measure its
error, and `ground` and `thermal` tighten the threshold until that will do.
"""
