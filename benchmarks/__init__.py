"""Each module runs as `python -m benchmarks.NAME`, and the tests share the simulated studies."""
