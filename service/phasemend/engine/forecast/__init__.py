"""The `default` profile: each phase is held against a forecast whose error has been measured.

The model is in `trend`, `variances`, `probes` and `prediction`; the receiver's part in `clock` and `motion`.
`detection` nominates, `evidence` weighs, and `policy` declines. `step` runs them in order.
"""
