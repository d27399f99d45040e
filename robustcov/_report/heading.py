"""The line above a table that says how it was made."""

from typing import Any

from .counts import as_text
from .plans import RESAMPLED, Outcome, Plan

_COVARIANCES = {
    "jackknife": "Jackknife",
    "bootstrap": "Bootstrap",
    "hac": "HAC",
    "newey_west": "Newey-West",
    "ewc": "Equal-weighted cosine (EWC)",
    "weave": "Weighted empirical adaptive (WEAVE)",
    "driscoll_kraay": "Driscoll-Kraay",
    "panel_hac": "Panel HAC",
    "pcse": "Panel-corrected (PCSE)",
    "conley": "Conley",
    "opg": "Outer-product (OPG)",
}
_TESTS = {
    "satterthwaite": "Satterthwaite",
    "kauermann-carroll": "Kauermann-Carroll",
    "kauermann-carroll-ci": "Kauermann-Carroll",
    "rothenberg": "Rothenberg",
    "wild": "wild bootstrap",
    "ewc": "t",
}
_SETTINGS = ("method", "kernel", "bandwidth", "lags", "terms", "cutoff", "working_model")


_ONE_SERIES = ("hac", "newey_west", "ewc", "weave")


def _errors(plan: Plan, grouped_by: list[Any]) -> str:
    options = plan.options
    kind = "Custom HC" if "omega" in options else options.get("kind", "").replace("const", "Classical")
    text = f"{_COVARIANCES.get(plan.family, kind)} errors"
    if settings := [f"{key} {options[key]}" for key in _SETTINGS if isinstance(options.get(key), (str, int, float))]:
        text += f" ({', '.join(settings)})"
    if plan.family in RESAMPLED and "groups" in options:
        text += ", clustered" + (f" by {' and '.join(map(str, grouped_by))}" if grouped_by else "")
    return text


def _sizes(outcome: Outcome) -> str:
    plan, counts, facts = outcome.plan, outcome.counts, []
    labels = {"G": plan.options.get("groups"), "T": None if plan.family in _ONE_SERIES else plan.options.get("time")}
    sizes = {"n": [counts.n]} | {letter: counts.groups(given) for letter, given in labels.items() if given is not None}
    for letter, numbers in sizes.items():
        if texts := list(filter(None, map(as_text, numbers))):
            facts.append(f"{letter} = {' x '.join(texts)}")
    if (absent := as_text(outcome.left_out + counts.absent)) not in (None, "0"):
        facts.append(f"{absent} row{'' if absent == '1' else 's'} left out")
    return ", ".join(facts)


def heading(outcome: Outcome, grouped_by: list[Any]) -> str:
    method, df = outcome.plan.method, None if outcome.recipe.df is None else as_text(outcome.recipe.df)
    test = f"t({df})" if df else _TESTS.get(method, method)
    return "; ".join(filter(None, [_errors(outcome.plan, grouped_by), f"{test} tests", _sizes(outcome)]))
