"""The run file, in which `multiply` tells the report and the balancer what it measured."""

FORMAT, VERSION = "halomul-run", 1
