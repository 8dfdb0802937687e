"""Solving the QP: affine laws of recent active sets, OSQP, and the fallback."""
