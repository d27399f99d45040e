"""What `infer` returns."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._backend.arrays import Array, indices, namespace, take
from .._backend.ops import column
from .._data.arguments import Argument, coefficients, square
from .._data.call import validate_arrays
from .._data.names import from_text, is_text, row_labels
from .._data.options import significance
from .._inference.delta import by_position_or_name, linearised
from .._inference.results import CoefTable, WaldResult
from .analysis import Analysis, each_test_again, joint_test_again
from .choice import Choice
from .plot import plot_intervals
from .stored import upgraded


class _Hypotheses(NamedTuple):
    """matrix·β = null, for the estimated coefficients."""

    matrix: Array
    null: Array
    labels: Sequence[str] | None
    estimate: Array = None
    """The values of a function, of which that is the linear approximation."""


class Inference:
    """The result of `infer`. It prints as its table, and tests further hypotheses by the same method.

    A column that the fitter dropped is NaN in `table`, `coef` and `vcov`.

    Attributes
    ----------
    table : CoefTable
        A test of each coefficient against zero.
    coef : array, (..., k)
        The estimates, on the model's backend.
    vcov : array, (..., k, k)
        Their covariance.
    names : tuple of str
        The coefficients' names.
    """

    def __init__(
        self,
        analysis: Analysis,
        chosen: Choice,
        arrays: dict[str, Any],
        estimated: Sequence[str],
        names: Sequence[str],
        level: float,
    ) -> None:
        # Pickles hold these attributes, so they are plain data. See `stored`.
        self._coef, self._vcov, self._df, table = analysis
        self._estimated, self.names, self._level, self._heading = tuple(estimated), tuple(names), level, table._heading
        uses_design = chosen.line.test.uses_design
        self._choice: Any = tuple(chosen if uses_design else chosen._replace(options={}))
        self._arrays = arrays if uses_design else None
        self.coef: Array = self._with_dropped(self._coef, -1)
        self.vcov: Array = self._with_dropped(self._with_dropped(self._vcov, -1), -2)
        self.table: CoefTable[Any] = table._replace(
            **{name: self._with_dropped(field, -1) for name, field in table._asdict().items()}
        )._annotated(labels=self.names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(state))

    def _with_dropped(self, values: Array, axis: int) -> Array:
        if self.names == self._estimated:
            return values
        xp, count = namespace(values), len(self._estimated)
        missing = xp.full_like(take(values, indices([0], values), axis), math.nan)
        origin = [self._estimated.index(name) if name in self._estimated else count for name in self.names]
        return take(xp.concat([values, missing], axis=axis), indices(origin, values), axis)

    def _again(self, test: Any, *asked: Any) -> Any:
        arrays = {"vcov": self._vcov, "df": self._df} if self._arrays is None else self._arrays
        return test(Choice(*self._choice), self._estimated, *asked, coef=self._coef, **arrays)

    def _tested(self, matrix: Array, null: Array) -> CoefTable[Any]:
        return self._again(each_test_again, matrix, null, significance(self._level))._annotated(heading=self._heading)

    def _hypotheses(self, given: Any) -> _Hypotheses:
        call, (vcov, coef) = validate_arrays(square("vcov", self._vcov), coefficients("coef", self._coef))
        if callable(given):
            function = by_position_or_name(given, self.names, self.coef)
            estimate, jacobian = linearised(call, lambda b: function(self._with_dropped(b, -1)), coef, vcov)
            call.diagnostics.report()
            values = [f"function[{i}]" for i in range(estimate.shape[-1])] if estimate.shape[-1] > 1 else ["function"]
            return _Hypotheses(jacobian, (jacobian @ column(coef))[..., 0] - estimate, values, estimate)
        null: Any = 0
        labels = None
        if is_text(given):
            written = from_text("hypotheses", given, self.names)
            given, null, labels = written.matrix, written.values, written.labels(self.names)
        call, _ = validate_arrays(coefficients("coef", call.xp.zeros_like(self.coef)))
        call.name_columns(self.names, "the model")
        matrix = call.add(Argument("hypotheses", given, "qk"))
        labels = labels or row_labels(given, self.names)
        for j, name in enumerate(self.names):
            if name not in self._estimated:
                call.diagnostics.reject(
                    call.xp.any(matrix[..., j] != 0), f"hypotheses has {name}, which the fit could not estimate"
                )
        call.diagnostics.report()
        if self.names != self._estimated:
            matrix = take(matrix, indices([self.names.index(name) for name in self._estimated], matrix), -1)
        return _Hypotheses(matrix, null, labels)

    def test(self, hypotheses: Any) -> CoefTable[Any]:
        """Test hypotheses one by one.

        Parameters
        ----------
        hypotheses : str, list of str, array (q, k), or function
            A name; an equation such as ``"x1 - x2 = 0"``; a list of those; a matrix of contrasts; or a function
            of the coefficients, as for `delta_method`, whose linear approximation is tested against zero.

        Returns
        -------
        CoefTable
        """
        matrix, null, labels, estimate = self._hypotheses(hypotheses)
        table = self._tested(matrix, null)
        if estimate is not None:
            table = table._replace(
                estimate=table.estimate * 0 + estimate, ci_lower=table.ci_lower - null, ci_upper=table.ci_upper - null
            )
        return table._annotated(labels=None if labels is None else tuple(labels))

    def wald(self, hypotheses: Any) -> WaldResult[Any]:
        """Test hypotheses jointly. After Satterthwaite's tests that is the HTZ test of `cluster_wald_test`.

        Parameters
        ----------
        hypotheses : str, list of str, array (q, k), or function
            As for `test`.

        Returns
        -------
        WaldResult
        """
        matrix, null, *_ = self._hypotheses(hypotheses)
        if matrix.shape[-2] == 1 and self._arrays is not None:
            table = CoefTable(*[field[..., 0] for field in self._tested(matrix, null)])
            return WaldResult(table.statistic**2, namespace(table.df).ones_like(table.df), table.df, table.p_value)
        return self._again(joint_test_again, matrix, null)

    def to_frame(self) -> Any:
        """Return the table as a pandas frame, whose methods write LaTeX, Markdown and CSV."""
        return self.table.to_frame()

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimates with their intervals, at 0, 1, 2 and so on along the horizontal axis.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_intervals(self.table._display(), self._level, ax)

    def __repr__(self) -> str:
        return str(self.table)

    def _repr_html_(self) -> str | None:
        return self.table._repr_html_()
