"""What `infer` returns."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._backend.arrays import Array, ArrayT, indices, namespace, take
from .._backend.computable import Computable
from .._backend.kernels import copy_of
from .._backend.ops import column
from .._data.arguments import Argument, coefficients, square
from .._data.call import validate_arrays
from .._data.messages import PastLimit, warn_now
from .._data.names import from_text, is_text, row_labels
from .._data.options import significance
from .._design.regression import Regression
from .._inference.anderson_rubin import AndersonRubin, anderson_rubin_of
from .._inference.cluster_diagnostics import ClusterDiagnostics, diagnose_clusters
from .._inference.delta import by_position_or_name, linearised
from .._inference.hypothesis import contrasts
from .._inference.instrument_diagnostics import InstrumentDiagnostics, diagnose_instruments
from .._inference.results import CoefTable, WaldResult
from .._inference.wald import wald_test
from .analysis import Analysis, each_test_again, joint_test_again, on_regression
from .choice import Choice
from .first_stage import first_stage_estimators, groups_for_anderson_rubin
from .plot import plot_intervals
from .stored import upgraded

_FIT_BY_TWO_STAGES = "call infer on a fit by two-stage least squares"

T = TypeVar("T")


class _Hypotheses(NamedTuple):
    """matrix·β = null, for the estimated coefficients."""

    matrix: Array
    null: Array
    labels: Sequence[str] | None
    estimate: Array = None
    """The values of a function, of which that is the linear approximation."""


class Inference(Computable, Generic[ArrayT]):
    """The result of `infer`. It prints as its table, and tests further hypotheses by the same method.

    A column that the fitter dropped is NaN in `table`, `coef` and `vcov`. Later tests use the data, the options and
    the draws of the table. So a result, and its pickle, can hold a copy of the data; its `table` holds none.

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
        arrays: dict[str, Any] | None,
        names: Sequence[str],
        columns: Sequence[int],
        level: float,
    ) -> None:
        # Pickles hold these attributes, so they are plain data. See `stored`.
        self._coef, self._vcov, self._df = copy_of(analysis.coef), analysis.vcov, analysis.df
        self._choice: Any = tuple(chosen)
        self._arrays, self._level, self._heading = arrays, level, analysis.table._heading
        self.names, self._columns = tuple(names), tuple(columns)
        """The coefficients that were estimated are at these positions among the names."""
        self.coef: ArrayT = copy_of(self._with_dropped(self._coef, -1))
        self.vcov: ArrayT = copy_of(self._with_dropped(self._with_dropped(self._vcov, -1), -2))
        table = analysis.table._map_arrays(lambda field: self._with_dropped(field, -1))
        self.table: CoefTable[ArrayT] = table._annotated(labels=self.names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(state))

    def _map_arrays(self, function: Callable[[Array], Array]) -> "Inference[Any]":
        result = copy.copy(self)
        vars(result).update({name: function(vars(self)[name]) for name in ("_coef", "_vcov", "_df", "coef", "vcov")})
        result.table = self.table._map_arrays(function)
        return result

    def _with_dropped(self, values: Array, axis: int) -> Array:
        if len(self._columns) == len(self.names):
            return values
        origin = np.full(len(self.names), len(self._columns))
        origin[list(self._columns)] = range(len(self._columns))
        xp = namespace(values)
        missing = xp.full_like(take(values, indices([0], values), axis), math.nan)
        return take(xp.concat([values, missing], axis=axis), indices(origin, values), axis)

    @property
    def _chosen(self) -> Choice:
        vcov, method, options = self._choice
        return Choice(vcov, method, options | ({"rng": copy.deepcopy(options["rng"])} if "rng" in options else {}))

    @property
    def _estimated_names(self) -> list[str]:
        return [self.names[j] for j in self._columns]

    def _again(self, test: Any, *asked: Any) -> Any:
        uses_design = self._chosen.method_entry.test.uses_design
        arrays = self._arrays if uses_design and self._arrays else {"vcov": self._vcov, "df": self._df}
        return test(self._chosen, self._estimated_names, *asked, coef=self._coef, **arrays)

    def _on_regression(self, function: Callable[[Regression], T], needed: str, instead: str) -> T:
        if self._arrays is None or needed not in self._arrays | self._chosen.options:
            raise ValueError(f"this needs a result that has X, residuals and {needed}: {instead}")
        return on_regression(function, self._estimated_names, coef=self._coef, **self._arrays)

    def _tested(self, matrix: Array, null: Array) -> CoefTable[Any]:
        return self._again(each_test_again, matrix, null, significance(self._level))._annotated(heading=self._heading)

    def _hypotheses(self, given: Any) -> _Hypotheses:
        call, (vcov, coef) = validate_arrays(square("vcov", self._vcov), coefficients("coef", self._coef))
        if callable(given):
            function = by_position_or_name(given, self.names, self._with_dropped(coef, -1))
            estimate, jacobian = linearised(call, lambda b: function(self._with_dropped(b, -1)), coef, vcov)
            call.diagnostics.report()
            values = [f"function[{i}]" for i in range(estimate.shape[-1])] if estimate.shape[-1] > 1 else ["function"]
            return _Hypotheses(jacobian, (jacobian @ column(coef))[..., 0] - estimate, values, estimate)
        null: Any = 0
        labels = None
        if is_text(given):
            equations = from_text("hypotheses", given, self.names, self._columns)
            given, null, labels = equations.matrix, equations.values, equations.labels(self.names)
        call, _ = validate_arrays(coefficients("coef", call.xp.zeros_like(self._with_dropped(coef, -1))))
        call.name_columns(self.names, "the model")
        matrix = call.add(Argument("hypotheses", given, "qk"))
        for j in sorted(set(range(len(self.names))) - set(self._columns)):
            message = f"hypotheses has {self.names[j]}, which the fit could not estimate"
            call.diagnostics.reject(call.xp.any(matrix[..., j] != 0), message)
        call.diagnostics.report()
        matrix = take(matrix, indices(list(self._columns), matrix), -1)
        return _Hypotheses(matrix, null, labels or row_labels(given, self.names))

    def test(self, hypotheses: Any) -> CoefTable[ArrayT]:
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

    def wald(self, hypotheses: Any) -> WaldResult[ArrayT]:
        """Test hypotheses jointly: after Satterthwaite's tests by the HTZ test, and after wild ones by the bootstrap.

        Parameters
        ----------
        hypotheses : str, list of str, array (q, k), or function
            As for `test`.

        Returns
        -------
        WaldResult
        """
        matrix, null, *_ = self._hypotheses(hypotheses)
        if matrix.shape[-2] == 1 and self._chosen.method_entry.test.uses_design:
            table = CoefTable(*[field[..., 0] for field in self._tested(matrix, null)])
            return WaldResult(table.statistic**2, namespace(table.df).ones_like(table.df), table.df, table.p_value)
        try:
            return self._again(joint_test_again, matrix, null, significance(self._level))
        except PastLimit as error:
            if self._chosen.method != "satterthwaite":
                raise
            warn_now(f"this is a plain F test on the table's covariance, and not the HTZ test, because {error.cause}")
            return wald_test(self._coef, self._vcov, matrix, null=null, df=self._df)

    def diagnostics(self) -> ClusterDiagnostics[ArrayT]:
        """Return the size, leverage and influence of the table's clusters, as `cluster_diagnostics` does.

        Returns
        -------
        ClusterDiagnostics
            For the coefficients that were estimated.
        """

        def diagnose(fit: Regression) -> ClusterDiagnostics[Any]:
            return diagnose_clusters(fit, self._chosen.options["groups"], contrasts(fit.call, fit.coef, None, 0))

        return self._on_regression(diagnose, "groups", "call infer with one labelling as groups")

    def instruments(self) -> InstrumentDiagnostics[ArrayT]:
        """Return the strength of the instruments and Hansen's J, as `instrument_diagnostics` does.

        They allow for the same dependence between rows as the table.

        Returns
        -------
        InstrumentDiagnostics
        """
        diagnose = functools.partial(diagnose_instruments, estimators=first_stage_estimators(self._chosen))
        return self._on_regression(diagnose, "instruments", _FIT_BY_TWO_STAGES)

    def anderson_rubin(self, null: Any = 0) -> AndersonRubin[ArrayT]:
        """Test the endogenous coefficients however weak the instruments are, with the table's clusters and level.

        Parameters
        ----------
        null : number or array, (..., p)
            Their values under the null hypothesis, in the order of the table.

        Returns
        -------
        AndersonRubin
        """
        groups = groups_for_anderson_rubin(self._chosen)
        test = functools.partial(
            anderson_rubin_of,
            groups=groups,
            null=null,
            level=self._level,
            working_model=self._chosen.options.get("working_model", "inverse-variance"),
        )
        return self._on_regression(test, "instruments", _FIT_BY_TWO_STAGES)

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
