"""The contract between solvers and the batch layer: plans, work units and rows."""
