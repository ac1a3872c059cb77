"""Kernel parameters by maximum Vecchia likelihood, on a sample of its terms.

Nothing here calls BLAS, whose rounding depends on its thread count: sums go through ``einsum``,
``sum`` or a compiled loop, so that the client and every worker get the same bits.
"""
