"""Reports, benchmarks, calibration and example inputs. Use them through `python -m tools`."""
