"""The code generator: LLVM code for products of blocks, and raw addresses. Nothing here knows a matrix."""
