"""An edit to anything that a score function relies on gives the new p-values."""

import importlib
import os
import subprocess
import sys
from functools import partial

import pytest
from numpy.testing import assert_array_equal

from skfwer import SelectKFWER
from skfwer._cache.code import fingerprint
from tests.data import planted

PRELUDE = """
import dataclasses, functools, os, threading, types
import numpy as np
from scipy import sparse
from skfwer.scores import f_classif
import power

def score(X, y, *, module=None):
    with open("calls", "a") as log:
        log.write("call ")
    statistics, pvalues = f_classif(X, y)
    return statistics, pvalues ** exponent(module)
"""
CACHED = {
    "helper named like its module": "def exponent(_): return power.power()",
    "module as an argument": "def exponent(module): return module.VALUE",
    "getattr": "def exponent(_): return getattr(power, 'VAL' + 'UE')",
    "lru_cache method": """
class Settings:
    @functools.lru_cache
    def get(self): return {value}
def exponent(_): return Settings().get()""",
    "cached_property": """
@dataclasses.dataclass
class Settings:
    unused: int = 0
    @functools.cached_property
    def get(self): return {value}
def exponent(_): return Settings().get""",
    "property": """
class Settings:
    @property
    def get(self): return {value}
def exponent(_): return Settings().get""",
    "global in an inner function": """
VALUE = {value}
def exponent(_): return (lambda: VALUE)()""",
    "read-only mapping": """
SETTINGS = types.MappingProxyType({{"value": {value}}})
def exponent(_): return SETTINGS["value"]""",
    "wrapper of a library's function": """
@functools.wraps(f_classif)
def exponent(_): return {value}""",
    "library's decorator": """
@np.errstate(all="ignore")
def exponent(_): return {value}""",
    "sparse global": """
WEIGHTS = sparse.csr_array(np.eye(2) * {value})
def exponent(_): return WEIGHTS.max()""",
    "state that is not pickled": """
class Settings:
    def __getstate__(self): return {{}}
SETTINGS = Settings()
SETTINGS.value = power.VALUE
def exponent(_): return SETTINGS.value""",
    "object that is pickled by its name": """
class Settings:
    def __reduce__(self): return "SETTINGS"
SETTINGS = Settings()
SETTINGS.value = {value}
def exponent(_): return SETTINGS.value""",
    "log that is read": """
LOG = [{value}]
def exponent(_): return LOG[0]""",
}
UNCACHED = {
    "lock": """
SETTINGS = {{"lock": threading.Lock(), "value": {value}}}
def exponent(_): return SETTINGS["value"]""",
    "globals": "VALUE = {value}\ndef exponent(_): return globals()['VALUE']",
    "inner import": "def exponent(_):\n    import power\n    return power.VALUE",
}


@pytest.fixture
def score_with(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(source, value):
        helper = f"VALUE = {value}\ndef power(): return {value}"
        (tmp_path / "power.py").write_text(helper)
        (tmp_path / "mine.py").write_text(PRELUDE + source.format(value=value))
        for name in ("power", "mine"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        mine = importlib.import_module("mine")
        return partial(mine.score, module=mine.power if "module." in source else None)

    return load


@pytest.mark.parametrize("case", CACHED)
def test_an_edit_is_noticed_and_no_edit_is_a_hit(case, score_with, tmp_path, rng):
    X, y = planted(rng)
    found = [
        SelectKFWER(
            score_with(CACHED[case], value), pvalue_method="nominal", memory="cache"
        )
        .fit(X, y)
        .pvalues_
        for value in (1, 1, 2)
    ]
    assert_array_equal(found[2], found[0] ** 2)
    assert len((tmp_path / "calls").read_text().split()) == 2


@pytest.mark.parametrize("case", UNCACHED)
def test_what_cannot_be_followed_is_not_cached(case, score_with, rng):
    X, y = planted(rng)
    found = []
    for value in (1, 2):
        selector = SelectKFWER(
            score_with(UNCACHED[case], value), pvalue_method="nominal", memory="cache"
        )
        with pytest.warns(UserWarning, match="memory= is not used"):
            found.append(selector.fit(X, y).pvalues_)
    assert_array_equal(found[1], found[0] ** 2)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("def f(*, a, b): return a - b", "def f(*, b, a): return b - a"),
        (
            "def f():\n try:\n  a()\n  b()\n except E:\n  c()",
            "def f():\n try:\n  a()\n except E:\n  c()\n else:\n  b()",
        ),
    ],
)
def test_edits_that_leave_the_instructions_alone_are_noticed(before, after):
    scopes = [{"__name__": "edited"} for _ in range(2)]
    for code, scope in zip((before, after), scopes, strict=True):
        exec(code, scope)
    assert len({fingerprint(scope["f"]) for scope in scopes}) == 2


@pytest.mark.slow
def test_a_set_of_strings_gives_one_key_in_every_process():
    program = (
        "from skfwer._cache.code import fingerprint\n"
        "def f(x): return x in {'a', 'b', 'c', 'd', 'e'}\n"
        "print(fingerprint(f))"
    )
    keys = {
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(keys) == 1
