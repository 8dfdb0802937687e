"""Solving the QP: DAQP, OSQP, what to do when there is no plan, and the same for a batch of runs."""
