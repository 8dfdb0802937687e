"""The online problem: admissible steady states, the terminal set and the condensed QP."""
