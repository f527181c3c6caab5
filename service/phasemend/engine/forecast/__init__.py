"""The `default` profile: each phase is held against a forecast whose error has been measured.

`prediction` makes the forecast from the trends of `trend` and `dynamics` and the tables of `variances`.
The receiver's part is in `clock` and `motion`. `detection` nominates, `evidence` weighs, and `policy`
decides. `learning` and `probes` update the model. `step` runs them in order,
and `constants` holds every threshold.
"""
