"""Bring the state of a selector that an earlier release pickled up to date."""

from typing import Any


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    if "_stream" in state:  # its name in 0.1.0
        state["_sufficient"] = state.pop("_stream")
    return state
