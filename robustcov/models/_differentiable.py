"""Any model, from its loss or its estimating functions."""

from collections.abc import Callable

from .._array.backend import Array, ArrayLike, is_array, namespace
from .._array.convert import to_array
from .._array.derivatives import Differentiator
from .._array.inputs import Inputs
from .._array.messages import quiet
from .._array.ops import congruent
from .._covariance.parts import invert_information
from ._parts import Parts, finish_parts


def _checked(
    name: str, function: Callable[[Array], ArrayLike], params: ArrayLike, axes: str
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Return the parameters, the function's value there, and the function with its values as arrays."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of the parameters; got {type(function).__name__}")
    inputs = Inputs(params=params)
    params = inputs["params"] * 1  # a copy: the function may write to its argument
    inputs.verdict((params, 1))

    def values(at: Array) -> Array:
        return to_array(f"the value of {name}", function(at))

    found = values(params * 1)
    if not is_array(found) or namespace(found) is not inputs.xp:
        raise TypeError(
            f"{name} returns a {type(found).__name__}, and params is a {type(params).__name__}: use one library"
        )
    shape = tuple(found.shape)
    if len(shape) < len(axes) or shape[: -len(axes)] != inputs.batch or (axes == "nk" and shape[-1] != inputs.k):
        wanted = ", ".join([*map(str, inputs.batch), "n", *([str(inputs.k)] if axes == "nk" else [])])
        raise ValueError(
            f"{name} returns the shape {shape} for params of shape {tuple(params.shape)}, and must return "
            f"({wanted}{',' if wanted == 'n' else ''}): a value for each row, not their sum or mean"
        )
    return params, found, values


def _parts(name: str, finite: Array, estfun: Array, information: Array, precision: float, basis: Array = None) -> Parts:
    inputs = Inputs(estfun=estfun, hessian=information)
    inputs.require_rows(f"the value of {name}", finite, "must be finite at params")
    bread = inputs.n * invert_information(inputs, inputs["hessian"], f"the derivative of the summed {name}", precision)
    return finish_parts(
        inputs, inputs["estfun"], bread if basis is None else congruent(inputs.convert("basis", basis), bread)
    )


@quiet
def from_loss(loss: Callable[[Array], Array], params: ArrayLike) -> Parts:
    """Return the parts of any model that minimises a sum of twice-differentiable losses.

    The estimating functions are minus the gradients of the rows' losses, and the bread inverts the Hessian
    of their sum. PyTorch and JAX differentiate automatically; other backends use finite differences.

    Parameters
    ----------
    loss : function
        From parameters (..., k) to each row's loss (..., n), such as minus its log-likelihood.
    params : array, (..., k)
        The minimiser.

    Returns
    -------
    Parts

    Examples
    --------
    >>> import numpy as np, robustcov as rc
    >>> y = np.array([0, 1, 2, 5])
    >>> parts = rc.models.from_loss(lambda b: np.exp(b) - y * b, [np.log(2)])
    >>> rc.sandwich(parts.bread, rc.meat(parts.estfun), 4).round(3)
    array([[0.219]])
    """
    params, found, values = _checked("loss", loss, params, "n")
    derivatives, finite = Differentiator(params, values), namespace(params).isfinite(found)
    gradients = derivatives.jacobian(values)
    hessian, basis = derivatives.hessian_of_sum(values, gradients)
    return _parts("loss", finite, -gradients, hessian, derivatives.precision, basis)


@quiet
def from_estimating_function(psi: Callable[[Array], Array], params: ArrayLike) -> Parts:
    """Return the parts of any estimator that solves Σ psi(params) = 0, such as instrumental variables.

    The bread inverts minus the Jacobian of that sum, and need not be symmetric.

    Parameters
    ----------
    psi : function
        From parameters (..., k) to each row's estimating functions (..., n, k).
    params : array, (..., k)
        The solution.

    Returns
    -------
    Parts

    Examples
    --------
    >>> import numpy as np, robustcov as rc
    >>> z, x, y = np.array([[1, 0, 1, 2], [1, 1, 2, 2], [3, 1, 3, 4]])
    >>> parts = rc.models.from_estimating_function(lambda b: (z * (y - x * b))[:, None], [2.0])
    >>> rc.sandwich(parts.bread, rc.meat(parts.estfun), 4).round(3)
    array([[0.041]])
    """
    params, found, values = _checked("psi", psi, params, "nk")
    xp = namespace(params)
    derivatives = Differentiator(params, lambda at: xp.reshape(values(at), (*params.shape[:-1], -1)))
    jacobian = derivatives.jacobian(lambda at: xp.sum(values(at), axis=-2))
    return _parts("psi", xp.all(xp.isfinite(found), axis=-1), found, -jacobian, derivatives.precision)
