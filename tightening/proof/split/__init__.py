"""The check of a split certificate, in rationals and in balls that enclose. It follows the theorem in the docs."""

from tightening.proof.split.theorem import check

__all__ = ["check"]
