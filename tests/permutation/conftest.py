from functools import partial

import pytest

from skfwer import SelectFDP, SelectKFWER
from skfwer._permutation import control, loop


@pytest.fixture(params=["k=1", "k=3", "fdp"])
def Permuting(request):
    Selector = {
        "k=1": SelectKFWER,
        "k=3": partial(SelectKFWER, k=3),
        "fdp": partial(SelectFDP, gamma=0.2),
    }[request.param]
    return partial(Selector, method="permutation", random_state=0)


@pytest.fixture
def use_small_blocks(monkeypatch):
    def shrink():
        monkeypatch.setattr(loop, "_MAX_WIDTH", 7)
        monkeypatch.setattr(loop, "_STATISTICS_AT_ONCE", 2000)
        monkeypatch.setattr(control, "_MAX_BATCH", 23)

    return shrink
