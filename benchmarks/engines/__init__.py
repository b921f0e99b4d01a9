"""The engines beside their peers. Run it as `python -m benchmarks.engines`."""
