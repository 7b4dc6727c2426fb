"""Distributed atom-blocked sparse matrices and their products. Every call is collective."""

from multiply.layout import Layout
from multiply.matrix import Matrix
from multiply.plan import Plan, product
from shared.base.errors import InputError, InputWarning

__all__ = ["InputError", "InputWarning", "Layout", "Matrix", "Plan", "product"]
