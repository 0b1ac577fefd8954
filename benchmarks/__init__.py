"""A package, so that the tests can share the simulated studies."""
