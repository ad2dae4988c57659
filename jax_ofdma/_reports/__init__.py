"""SINR and CQI reports: their quantisation, their prediction, and the adaptation of one link.

The constants of `predictor` and `forecast` were tuned on `experiments.reports` and
`experiments.linkgym`. Those of the learning from ACKs were tuned on `experiments.tournament` and
`experiments.linkgym`. All used other seeds than those report.
"""
