"""Gaps without spatial terms, in closed form: each unit is an irregularly spaced AR(1).

Read `runs` (where the gaps are, and what an AR(1) does across them), `rims` (the data beside
them), `terms` (their share of the likelihood), `errors` (of the fill) and `block` (the `Latent`).
"""
