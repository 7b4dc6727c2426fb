"""The cost model: what a job's products cost on a machine, partition by partition."""
