"""What is public stays for good: these lists may grow, and never shrink or change."""

import inspect

import pytest
import typer

import xgeb
from xgeb import cli
from xgeb.labelled.checking import Options, SettingsOptions

SIGNATURES = {
    "denoise": "obj, dim=None, *, method='geb', wavelet=None, levels=None, invariant=None, "
    "boundary='reflect', noise='white', sigma=None, bounds=None, period=None, variables=None",
    "analyze": "array, dim=None, **options",
    "plot": "array, dim=None, *, sel=None, isel=None, ax=None, **options",
    "shrink": "x, sigma=1.0, *, method='geb', blocks=None",
    "denoise_files": "inputs, output, *, memory=None, dim=None, variables=None, sigma=None, "
    "stderr=False, repeats=None, workers=None, scratch=None, scheduler=None, overwrite=False, "
    "quiet=False, plot=None, plot_at=None, **options",
    "Zhang2005": "*, j_star=6, rho0=0.4, eta=0.0, b0=2.0, A0=0.0, hybrid=True, james_stein=False, "
    "irregular=False",
    "oracle_rule": "x, theta",
    "ideal_risk": "theta",
    "besov_norm": "beta, alpha, p, q",
}
PLAN = "method wavelet levels invariant boundary noise bounds period"
SHARED_FLAGS = f"{PLAN} no-invariant sigma var dim stderr repeats memory workers"
FLAGS = {
    "inspect": SHARED_FLAGS,
    "denoise": f"{SHARED_FLAGS} output o scratch scheduler plot plot-at overwrite quiet q version",
}


def test_names():
    assert {*xgeb.__all__, *xgeb.theory.__all__} == {*SIGNATURES, "theory"}
    assert set(SettingsOptions.__annotations__) == set(PLAN.split())
    assert set(Options.__annotations__) == {*PLAN.split(), "sigma"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    signature = inspect.signature(getattr(xgeb if name in xgeb.__all__ else xgeb.theory, name))
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    assert str(inspect.Signature(bare)) == f"({SIGNATURES[name]})"


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    parameters = typer.main.get_command(cli.app).commands[command].params
    flags = {flag for p in parameters for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-"}
    assert {flag.lstrip("-") for flag in flags} == set(FLAGS[command].split())
