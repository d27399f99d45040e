"""Pickles name a class by its module. New ones get the public module, and old ones an alias of the private one."""

import sys
import types

from ._data.columns import Factor
from ._data.messages import RobustCovWarning
from ._design.least_squares import Fit
from ._inference.anderson_rubin import AndersonRubin
from ._inference.cluster_diagnostics import ClusterDiagnostics
from ._inference.instrument_diagnostics import InstrumentDiagnostics
from ._inference.results import CoefTable, WaldResult
from ._report.result import Inference
from .models import Model, Parts

_PUBLIC_MODULES: dict[str, tuple[type, ...]] = {
    "robustcov": (
        AndersonRubin,
        ClusterDiagnostics,
        CoefTable,
        Factor,
        Fit,
        Inference,
        InstrumentDiagnostics,
        RobustCovWarning,
        WaldResult,
    ),
    "robustcov.models": (Model, Parts),
}

_MODULES_IN_VERSION_0_1: dict[str, tuple[type, ...]] = {
    "robustcov._array": (),
    "robustcov._array.columns": (Factor,),
    "robustcov._array.messages": (RobustCovWarning,),
    "robustcov._covariance.parts": (Fit,),
    "robustcov._inference.results": (CoefTable, WaldResult),
    "robustcov.models._parts": (Parts,),
}


def register() -> None:
    for module, classes in _PUBLIC_MODULES.items():
        for public in classes:
            public.__module__ = module
    for module, classes in _MODULES_IN_VERSION_0_1.items():
        alias = sys.modules.setdefault(module, types.ModuleType(module))
        vars(alias).update({public.__name__: public for public in classes})
