"""Learn to predict a channel, and how wrong that will be, from noisy pilots alone.

Each user has a model of its own. `modes` tracks the few shapes over frequency that its channel
takes. `doppler` learns how each of those fades in time, and predicts it. `calibration` matches
the reported error to the errors that were made, and `alignment` removes a receiver's phase
jumps. `screening` keeps pilots that are a `surprise` from the model, and `strength` holds a
forecast to the power of the pilots.
"""
