"""From sums over a tilted distribution Q(z, t) to observables: the part that `exact` and `tebd` share."""
