"""The density matrix to a named accuracy, by screened products on tiles.

`factor` finds a Z with ZᴴSZ = I. `projection` or `thermal` turns F = ZᴴHZ into X, or `response` updates
an earlier X. K is ZXZᴴ. `audit` measures its error, and `solve` tightens the threshold until that will do.
"""
