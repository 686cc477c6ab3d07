"""The one walker that all samplers drive. `dynamics.Dynamics` lays its tables out; `montecarlo.kernels` moves it."""
