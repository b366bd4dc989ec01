"""BRIDGE: use time_order."""

from .time_order import expected_order as expected_order
