"""From the names and options that `infer` was given to an estimator and a test."""

import dataclasses
import functools
from typing import Any, NamedTuple

from .._covariance.cluster import WORKING_MODELS
from .._covariance.estimator import ByRow, ClusterLabels, Estimator
from .._covariance.rows_as_clusters import RowsAsClusters
from .._data.columns import split
from .._data.messages import warn_now
from .._data.options import choice, whole_number
from .._inference.testing import Test
from .._inference.wald import Student
from .estimators import ESTIMATORS, METHODS, Kinds, Method

Options = dict[str, Any]

_STUDENT = ("t", "normal")
_NEEDS_X = "needs X and residuals, and this model has only estfun and bread"


@functools.cache
def option_names(kind: Any) -> tuple[str, ...]:
    """Return the options of a type of estimator or test."""
    return tuple([field.name for field in dataclasses.fields(kind)])


@functools.cache
def row_options(vcov: str) -> dict[str, bool]:
    """Return the options that have a value for each row, and whether each labels clusters."""
    kinds: list[Any] = [ESTIMATORS[vcov].estimator, *[METHODS[method].test for method in ESTIMATORS[vcov].methods]]
    fields = [field for kind in kinds for field in dataclasses.fields(kind)]
    return {field.name: field.type is ClusterLabels for field in fields if field.type in (ByRow, ClusterLabels)}


class Choice(NamedTuple):
    """An estimator and a test as plain data, with no default left open that `infer` decides."""

    vcov: str
    method: str
    options: Options

    @property
    def method_entry(self) -> Method:
        student = ESTIMATORS[self.vcov].student if self.method == "t" else Student
        return METHODS.get(self.method) or Method(student, self.method)

    @property
    def estimator_type(self) -> type[Estimator]:
        if self.vcov == "hc" and self.options.get("working_model") == "identity":
            return RowsAsClusters
        return self.method_entry.estimator or ESTIMATORS[self.vcov].estimator

    def estimator(self) -> Estimator:
        return self.estimator_type(**self._options_of(self.estimator_type))

    def test(self) -> Test:
        return self.method_entry.test(**self._options_of(self.method_entry.test) | {"method": self.method})

    def _options_of(self, kind: type[Estimator | Test]) -> Options:
        ignored = self.method_entry.ignores if kind is not self.method_entry.test else ()
        return {name: self.options[name] for name in option_names(kind) if name in self.options and name not in ignored}

    def check_options(self) -> None:
        """Refuse an option that neither the estimator nor the test would get, and name one that is missing."""
        refused = {"method", *self.method_entry.refuses, *(["variance"] if self.vcov != "hc" else [])}
        known = [
            name
            for name in option_names(self.estimator_type) + option_names(self.method_entry.test)
            if name not in refused
        ]
        known += ["working_model"] if self.vcov == "hc" and "working_model" not in (*refused, *known) else []
        if unknown := [name for name in self.options if name not in (*known, *self.method_entry.ignores, "method")]:
            raise TypeError(
                f'vcov="{self.vcov}" with method="{self.method}" has no option {", ".join(unknown)}: '
                f"it has {', '.join(known)}"
            )
        required = [f.name for f in dataclasses.fields(self.estimator_type) if f.default is dataclasses.MISSING]
        if missing := [name for name in required if name not in self.options]:
            raise TypeError(f'the "{self.vcov}" covariance needs {" and ".join(missing)}')

    def warn_of_unused_options(self, estimator: Estimator) -> None:
        unused = {*self.method_entry.ignores, *estimator.unused_options()}
        if self.method_entry.test.uses_design:  # its distribution depends on the working model under every kind
            unused -= {"working_model"}
        elif type(estimator) is RowsAsClusters and estimator.kind != "HC2":
            unused |= {"working_model"}
        if ignored := [name for name, value in self.options.items() if name in unused and value is not False]:
            warn_now(
                f'vcov="{self.vcov}" with method="{self.method}" and these options ignores {" and ".join(ignored)}: '
                "leave it out, or choose the covariance or the test that it belongs to"
            )


def family_and_kind(vcov: Any, options: Options) -> tuple[str | None, Options]:
    """Return the key of `ESTIMATORS` that `vcov` names, or None. A kind stands for its family with that kind."""
    families = {kind: name for name, family in ESTIMATORS.items() if family.kinds for kind in family.kinds.all}
    if vcov is None:
        is_kind_of_cluster = families.get(str(options.get("kind")).upper()) == "cluster"
        return "cluster" if "groups" in options or is_kind_of_cluster else None, options
    name = choice("vcov", vcov.replace("-", "_") if isinstance(vcov, str) else vcov, [*ESTIMATORS, *families])
    if name in families and str(options.get("kind", name)).lower() != name.lower():
        raise ValueError(f'vcov="{name}" is a kind, and kind={options["kind"]!r} is another: pass only one of them')
    return (families[name], options | {"kind": name}) if name in families else (name, options)


def checked_method(vcov: str, method: str | None) -> str | None:
    family = ESTIMATORS[vcov]
    if str(method).lower() == "hansen" and "hansen" not in family.methods:
        raise ValueError('method="hansen" is a test of the jackknife: pass "jackknife" as vcov')
    return None if method is None else choice("method", method, (*_STUDENT, *family.methods, *family.own_methods))


def choose_without_X(vcov: str, method: str | None, options: Options) -> Choice:
    family = ESTIMATORS[vcov]
    if not family.estimator.takes_given_scores:
        others = ", ".join(name for name, other in ESTIMATORS.items() if other.estimator.takes_given_scores)
        raise ValueError(f'vcov="{vcov}" {_NEEDS_X}, which give {others}')
    if method not in (None, *_STUDENT, family.default):
        raise ValueError(f'method="{method}" {_NEEDS_X}: choose "t" or "normal"')
    if refused := [name for name in family.estimator.options_that_need_X if name in options]:
        raise TypeError(f"the option {refused[0]} {_NEEDS_X}")
    if (kinds := family.kinds) is not None:
        options = options | {"kind": choice("kind", options.get("kind", kinds.without_X[0]), kinds.all)}
        if options["kind"] not in kinds.without_X:
            raise ValueError(f'kind="{options["kind"]}" {_NEEDS_X}, which give {", ".join(kinds.without_X)}')
    return Choice(vcov, method if method in _STUDENT else family.default_without_X, options)


def choose(vcov: str, method: str | None, options: Options, rows: int) -> list[Choice]:
    """Return the choice for a model with X and residuals, and then any plainer one to take if that is past a limit."""
    family = ESTIMATORS[vcov]
    ways = len(split(options["groups"], rows)) if "groups" in options else 0
    if method == "wild" and (vcov == "jackknife" or str(options.get("variant")).upper() == "B"):
        return [_wild_with_jackknife(options)]
    if family.kinds is not None:
        return (_multiway if ways > 1 and method != "wild" else _by_kind)(vcov, family.kinds, method, options)
    if ways == 2 and method is None and "center" not in options:
        method = family.default_for_two_ways
    if method in family.own_methods:
        return [Choice(vcov, family.default, options | {"method": method})]
    if (vcov, method) == ("newey_west", "fixed-b") and "lags" in options:
        options, bandwidth = dict(options), whole_number("lags", options["lags"]) + 1
        if options.get("bandwidth", bandwidth) != bandwidth:
            warn_now(f"bandwidth is ignored, since lags sets it to {bandwidth}: pass only one of them")
        del options["lags"]
        options["bandwidth"] = bandwidth
    return [Choice(vcov, method or family.default, options)]


def _wild_with_jackknife(options: Options) -> Choice:
    if str(options.get("variant", "B")).upper() != "B" or "kind" in options:
        raise ValueError(
            'the wild bootstrap has jackknife standard errors in variant="B", and in no other: leave out kind or vcov'
        )
    return Choice("jackknife", "wild", options | {"variant": "B"})


def _multiway(vcov: str, kinds: Kinds, method: str | None, options: Options) -> list[Choice]:
    if method not in (None, *_STUDENT):
        raise ValueError(f'method="{method}" is for one way of clustering: with several choose "t", "normal" or "wild"')
    return [Choice(vcov, method or "t", {"kind": kinds.plain} | options)]


def _by_kind(vcov: str, kinds: Kinds, method: str | None, options: Options) -> list[Choice]:
    kind = choice("kind", options.get("kind", kinds.plain if method == "wild" else kinds.unbiased), kinds.all)
    if method == "wild" and kind != kinds.plain:
        raise ValueError(f'method="wild" has {kinds.plain} standard errors: leave out kind')
    if "working_model" in options:
        options = options | {"working_model": choice("working_model", options["working_model"], WORKING_MODELS)}
    has_default_test = kind == kinds.unbiased and not options.keys() & METHODS["satterthwaite"].refuses
    first = Choice(vcov, method or ("satterthwaite" if has_default_test else "t"), options | {"kind": kind})
    if "kind" in options or method not in (None, *_STUDENT):
        return [first]
    without_model = {name: value for name, value in options.items() if name != "working_model"}
    return [first, Choice(vcov, method or "t", without_model | {"kind": kinds.plain})]
