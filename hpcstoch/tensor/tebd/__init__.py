"""Time-evolving block decimation of tilted distributions on chains, rings and narrow strips."""
