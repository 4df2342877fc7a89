import inspect
import pydoc
import subprocess
import sys

import pytest
import xarray as xr

import xgeb
from tests.helpers import noisy
from xgeb.options import DOCS, Options


@pytest.mark.parametrize("name", ["denoise", "analyze", "plot"])
def test_a_method_has_the_parameters_of_its_function(name):
    _, *parameters = inspect.signature(getattr(xgeb, name)).parameters.values()
    method = getattr(noisy(32).geb, name)
    assert list(inspect.signature(method).parameters.values()) == parameters
    assert {parameter.name for parameter in parameters} >= set(Options.__annotations__)


@pytest.mark.parametrize(
    "function",
    [
        getattr(owner, name)
        for owner in (xgeb, noisy(32).geb)
        for name in ("denoise", "analyze", "plot")
    ]
    + [noisy(32).to_dataset().geb.denoise, xgeb.denoise_files],
)
def test_help_describes_each_parameter_and_no_other(function):
    section = inspect.getdoc(function).split("Parameters\n----------\n")[1].split("\n\n")[0]
    heads = [line.split(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    described = [name for head in heads for name in head.split(", ")]
    assert sorted(described) == sorted(inspect.signature(function).parameters)
    assert "**options" not in pydoc.render_doc(function)


def test_every_option_is_described():
    assert set(DOCS) == set(Options.__annotations__)


@pytest.mark.parametrize("name", ["denoise", "analyze", "plot"])
def test_a_misspelt_option_gets_the_choices(name):
    with pytest.raises(TypeError, match=r"Unknown option 'despkie'.*despike"):
        getattr(noisy(32).geb, name)(despkie=True)


@pytest.mark.parametrize("name", ["analyze", "plot"])
def test_a_dataset_is_told_to_pick_a_variable(name):
    dataset = noisy(32).to_dataset()
    with pytest.raises(TypeError, match=rf"Pick a variable, as in ds\['x'\].geb.{name}"):
        getattr(dataset.geb, name)("time")
    with pytest.raises(TypeError, match=r"ds\['/group/x'\]"):
        getattr(xr.DataTree.from_dict({"group": dataset}).geb, name)()


@pytest.mark.slow
def test_showing_the_options_needs_no_numba():
    code = "import sys, xgeb; xgeb.denoise.__signature__; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-OO", "-c", code], check=True)
