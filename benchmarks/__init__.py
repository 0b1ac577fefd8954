"""Each module runs as `python -m benchmarks.NAME`. The tests share the studies."""
