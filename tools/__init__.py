"""Reports, benchmarks, calibration and example inputs. Use them through `python -m tools`."""

import _halomul

_halomul.require_own("shared", "balance", "multiply")
