"""From data to decision, for the selectors, the bound and the audit. Start at `routes.py`."""
