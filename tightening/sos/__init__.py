"""Polynomials, sum-of-squares programs and the solvers behind them."""
