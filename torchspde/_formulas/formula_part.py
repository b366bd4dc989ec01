"""A formula as the function that a wall or a basis takes."""

from torch import Tensor

from .._core.complex_pairs import Pair, Real
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import Scalar
from .evaluation import FormulaValue
from .functions import Formulas


@stored_as("_Part", "formulas", "index")
class PartOfFormula:
    """The real part of one formula (`index` 0) or its imaginary one, for a wall or a basis."""

    def __init__(self, formulas: Formulas, index: int) -> None:
        self.formulas = formulas
        self.index = index

    def of_x(self, x: Tensor) -> FormulaValue:
        return self.formulas.of_x(x)[self.index]

    def of_t_x(self, t: Scalar, x: Tensor) -> FormulaValue:
        return self.formulas(t, x)[self.index]

    def real_of_x(self, x: Tensor) -> Real:
        """A coefficient of the linear part, which must be real."""
        (value,) = self.formulas.evaluated(x.new_zeros(()), x)
        parts = Pair.of(value)
        if (abs(parts.im + 0 * x) > 1e-14 * abs(parts.re + 0 * x)).any():
            raise InputError(
                f"The linear part's coefficient {self.as_text()} is complex beside that of the "
                "derivative, so the modes are not orthogonal. Move its imaginary part to the drift."
            )
        return parts.re

    def as_text(self) -> str:
        return self.formulas.as_text()
