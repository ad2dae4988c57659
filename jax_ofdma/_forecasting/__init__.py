"""Learn to predict a channel, and how wrong that will be, from noisy pilots alone.

Each user has a model of its own. `modes` tracks the few shapes over frequency that its channel
takes. `doppler` learns how each of those fades in time, and predicts it. `calibration` matches the
reported error to the errors that were made, and `alignment` removes a receiver's phase jumps.
`surprise` finds pilots that the model cannot explain, and `screening` sets them aside. `strength`
limits a forecast's power to that of the recent pilots.

`experiments.forecasts` and the replays in docs/forecasts.md measure the constants here. Those of
`surprise` and `strength` are held by the glitches, steps and outages of `tests/forecasting`.
"""
