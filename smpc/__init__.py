"""Online control: the nominal MPC on a tube's tightened constraints, with the saturated feedback around it."""

from smpc.controller import Controller
from smpc.plan import Plan

__all__ = ["Controller", "Plan"]
