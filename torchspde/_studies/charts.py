# BRIDGE: use _display.error_chart, where Curve is ErrorCurve
from .._display.error_chart import ErrorCurve as Curve
from .._display.error_chart import error_chart

__all__ = ["Curve", "error_chart"]
