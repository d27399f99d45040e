"""What earlier releases pickled still loads, and gives what it gave then. tests/stored/make.py wrote it."""

import json
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest

import robustcov as rc
from tests.helpers import ROOT, assert_close
from tests.stored.answers import answers_of_inference, answers_of_model

STORED = ROOT / "tests" / "stored"
RESULTS_0_1 = STORED / "results-0.1.pickle"
PICKLES = pickle.loads((STORED / "fits-0.2.pickle").read_bytes())
ANSWERS = json.loads((STORED / "fits-0.2.json").read_text("utf-8"))
INFERENCES, MODELS = ([name for name in ANSWERS if name.startswith(prefix)] for prefix in ("infer", "model"))


def skip_if_pandas_is_older(pickled):
    if b"pandas" in pickled:
        pytest.importorskip("pandas", "3", reason="the pickle holds objects of pandas 3, which pandas 2 cannot read")


def load(name, pickled_again):
    skip_if_pandas_is_older(PICKLES[name])
    loaded = pickle.loads(PICKLES[name])
    return pickle.loads(pickle.dumps(loaded)) if pickled_again else loaded


def assert_same_numbers(found, stored):
    assert found["names"] == stored["names"]
    for question, fields in stored["numbers"].items():
        for field, value in fields.items():
            # A function's gradient, and the saddlepoint and fixed-b distributions, are computed to 8 digits.
            np.testing.assert_allclose(
                found["numbers"][question][field], value, rtol=1e-7, atol=1e-12, err_msg=f"{question}: {field}"
            )


@pytest.mark.parametrize("pickled_again", [False, True])
@pytest.mark.parametrize("name", INFERENCES)
def test_a_result_of_infer_from_version_0_2_prints_and_tests_as_it_did(name, pickled_again):
    result, stored = load(name, pickled_again), ANSWERS[name]
    assert isinstance(result, rc.Inference)
    found = answers_of_inference(result, joint="wald" in stored["numbers"])
    assert_same_numbers(found, stored)
    assert found["text"] == stored["text"]


@pytest.mark.parametrize("name", INFERENCES)
def test_a_result_from_version_0_2_has_the_newer_methods(name):
    result, heading = load(name, False), ANSWERS[name]["text"].splitlines()[0]
    assert f"n = {result.n}" + (f", G = {result.n_clusters}" if "G = " in heading else "") in heading
    assert heading.startswith(result.__maketables_vcov_info__["vcov_type"].split(" (")[0])
    assert_close(result.select([result.names[-1]]).exp().ci_upper, np.exp(result.table.ci_upper[-1:]))


@pytest.mark.filterwarnings("ignore:groups splits the fit's own groups")  # the stored GEE's clusters do
@pytest.mark.parametrize("pickled_again", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_from_version_0_2_still_knows_its_rows_and_columns(name, pickled_again):
    model, stored = load(name, pickled_again), ANSWERS[name]
    assert isinstance(model, rc.models.Model)
    found = answers_of_model(model, stored["groups"])
    assert_same_numbers(found, stored)
    # The heading is written anew, and may say more than it did.
    (heading, *rows), (old_heading, *old_rows) = (answers["text"].splitlines() for answers in (found, stored))
    assert rows == old_rows
    assert [part for part in old_heading.replace(";", ",").split(", ") if part not in heading] == []


def test_loading_needs_none_of_the_fitting_libraries():
    skip_if_pandas_is_older(b"".join(PICKLES.values()))
    code = (
        "import pickle, sys; [pickle.loads(each) for each in pickle.load(open(sys.argv[1], 'rb')).values()];"
        "print({'statsmodels', 'pyfixest', 'linearmodels', 'sklearn'} & sys.modules.keys())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, STORED / "fits-0.2.pickle"], text=True)
    assert printed.strip() == "set()"


def test_results_pickled_by_version_0_1_load_whole():
    fit, table, wald, factor, parts, warning, text = pickle.loads(RESULTS_0_1.read_bytes())
    classes = [rc.Fit, rc.CoefTable, rc.WaldResult, rc.Factor, rc.models.Parts, rc.RobustCovWarning]
    assert [type(result) for result in (fit, table, wald, factor, parts, warning)] == classes
    assert_close(fit.coef, [0.9, 1.4])
    assert_close(wald.statistic, table.statistic[1] ** 2)
    assert (factor.codes.tolist(), factor.n_levels, table.summary()) == ([1, 0, 1], 2, text)
    assert_close(parts.residuals, fit.residuals)


@pytest.mark.parametrize(("module", "name"), [("_covariance.parts", "Fit"), ("_array.columns", "Factor")])
def test_an_old_pickle_loads_before_robustcov_is_imported(module, name):
    code = f"import pickle; print(pickle.loads(b'crobustcov.{module}\\n{name}\\n.').__module__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "robustcov"


def test_new_pickles_name_only_public_modules():
    results = pickle.loads(RESULTS_0_1.read_bytes())[:6]
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(results)) if isinstance(word, str)}
    assert {word for word in words if word.startswith("robustcov")} == {"robustcov", "robustcov.models"}


def test_the_private_classes_that_a_pickled_model_may_name():
    names = {
        "_model": ["Extracted", "OwnCovariance"],
        "_sample": ["ChangedFrame", "Sample", "Subsample"],
        "_stack": ["AbsorbedEffects"],
    }
    for module, classes in names.items():
        for name in classes:
            assert pickle.loads(f"crobustcov.models.{module}\n{name}\n.".encode()).__name__ == name
