"""Work units over ranks: scheduling, stopping, shards and Slurm."""
