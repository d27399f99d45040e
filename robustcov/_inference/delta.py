"""The delta method."""

from collections.abc import Callable, Sequence
from typing import Any

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, eye, is_array, namespace
from .._backend.derivatives import Differentiator
from .._backend.kernels import detach, in_memory_entry_point
from .._backend.ops import all_finite, congruent, diagonal
from .._data.arguments import coefficients, square
from .._data.call import Call, validate_arrays

Function = Callable[[Any], Any]

_TRIAL_STEP = 0.01
"""The move, in standard errors, that shows on what scale each value changes."""


def by_position_or_name(function: Function, names: Sequence[str] | None, coef: Array) -> Function:
    """Return a function of the array of coefficients. One that cannot index that gets a dict of them by name."""
    if not callable(function):
        raise TypeError(f"function must be a function of the coefficients; got {type(function).__name__}")
    try:
        function(coef * 1)
    except (IndexError, TypeError) as error:
        if names is None:
            raise

        def by_name(values: Array) -> Any:
            return function({name: values[..., j] for j, name in enumerate(names) if names.count(name) == 1})

        try:
            by_name(coef * 1)
        except KeyError as missing:
            if not isinstance(missing.args[0], str):
                raise error from None
            known = "that name repeats" if missing.args[0] in names else f"the coefficients are {', '.join(names)}"
            raise ValueError(f"the function asks for {missing}, and {known}") from None
        except (IndexError, TypeError):
            raise error from None
        return by_name
    return function


def _with_rows(function: Function, coef: Array) -> Function:
    """Return the function with its values as an array (..., q)."""
    xp, batch = namespace(coef), tuple(coef.shape[:-1])

    def values(at: Array) -> Array:
        found = function(at)
        parts = found if isinstance(found, (list, tuple)) else [found]
        if not parts or not all(is_array(part) and namespace(part) is xp for part in parts):
            raise TypeError(
                f"the function returns a {type(found).__name__}, and must return an array of the library of coef, or a "
                "list of them: compute with that library's functions, not with those of math"
            )
        found = xp.stack(parts, axis=-1) if parts is found else found
        if tuple(found.shape) == batch:
            return found[..., None]
        if tuple(found.shape[:-1]) != batch:
            raise ValueError(
                f"the function returns the shape {tuple(found.shape)} for coef of shape {tuple(coef.shape)}, and must "
                "return one value or one vector for each batch member: index the coefficients as b[..., 0]"
            )
        return found

    return values


def linearised(call: Call, function: Function, coef: Array, vcov: Array) -> tuple[Array, Array]:
    """Return a function's values, (..., q), and its Jacobian, (..., q, k)."""
    xp, values = call.xp, _with_rows(function, coef)
    estimate = values(coef * 1)  # a copy: the function may write to its argument
    scale: list[Array] = []

    def probe(at: Array) -> Array:
        """Put all values on one scale, so that the steps of finite differences suit each."""
        if not scale:
            moves = _TRIAL_STEP * xp.sqrt(xp.abs(diagonal(vcov)))[..., None] * eye(call.k, coef)
            moves = xp.max(xp.reshape(xp.where(xp.isfinite(moves), moves, 0.0), (-1, call.k, call.k)), axis=0)
            changes = xp.abs(xp.stack([values(coef + moves[j, :]) - estimate for j in range(call.k)]))
            largest = xp.max(xp.where(xp.isfinite(changes), changes, 0.0), axis=0)
            scale.append(detach(xp.where(largest > 0, largest, 1.0)))
        return (values(at * 1) - estimate) / scale[0]

    jacobian = Differentiator(coef, probe).short_jacobian(values, estimate.shape[-1])
    call.diagnostics.reject(
        all_finite(coef, 1) & ~(all_finite(estimate, 1) & all_finite(jacobian)),
        "the function, or its derivative, is not finite at coef",
    )
    return estimate, jacobian


@in_memory_entry_point
def delta_method(function: Function, coef: ArrayLike, vcov: ArrayT | HostData) -> tuple[ArrayT, ArrayT]:
    """Return a smooth function of the coefficients with its covariance JVJ', ready for `coef_test`.

    PyTorch and JAX give the Jacobian J automatically, and other backends by finite differences.

    Parameters
    ----------
    function : function
        From coefficients (..., k) to one value (...), a vector (..., q) or a list of values. If the
        coefficients have names, it may index by those instead, as ``b["price"]``.
    coef : array, (..., k)
        The estimated coefficients.
    vcov : array, (..., k, k)
        The covariance of the coefficients.

    Returns
    -------
    estimate : array, (..., q)
        The function's values at `coef`.
    vcov : array, (..., q, q)
        Their covariance.

    Examples
    --------
    >>> import robustcov as rc
    >>> estimate, vcov = rc.delta_method(lambda b: b[0] / b[1], [3, 2], [[0.04, 0], [0, 0.01]])
    >>> estimate, rc.standard_errors(vcov).round(6)
    (array([1.5]), array([0.125]))
    """
    call, (covariance, beta) = validate_arrays(square("vcov", vcov), coefficients("coef", coef))
    estimate, jacobian = linearised(call, by_position_or_name(function, call.names, beta), beta, covariance)
    call.diagnostics.require_finite(beta, 1)
    result = call.diagnostics.finish(congruent(jacobian, covariance))
    return call.diagnostics.as_result(estimate, 1), result
