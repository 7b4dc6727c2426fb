"""Distributed atom-blocked sparse matrices and their products. Every call is collective."""

import _halomul

_halomul.require_own("shared")

from multiply.entry_map import EntryMap
from multiply.layout import Layout
from multiply.matrix import Matrix
from multiply.plan import Plan, product
from shared.base.errors import InputError, InputWarning

__all__ = ["EntryMap", "InputError", "InputWarning", "Layout", "Matrix", "Plan", "product"]
