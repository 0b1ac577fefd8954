"""The data of a fit, and the family of tests that is chosen for them."""
