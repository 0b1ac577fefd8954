"""Show a fitted estimator's outcome and its whole guarantee in a notebook."""

from abc import abstractmethod
from collections.abc import Callable
from html import escape
from typing import Any

from sklearn.base import BaseEstimator


class ShowsGuarantee(BaseEstimator):
    @abstractmethod
    def _headline(self) -> str: ...

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # which is absent if diagrams are turned off
        return lambda: self._outcome_as_html() + diagram()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] = self._outcome_as_html() + bundle["text/html"]
        return bundle

    def _outcome_as_html(self) -> str:
        if not hasattr(self, "guarantee_"):
            return ""
        return (
            '<p style="max-width: 50em; overflow-wrap: anywhere">'
            f"<strong>{escape(self._headline())}</strong> "
            f"{escape(self.guarantee_, quote=False)}</p>"
        )
