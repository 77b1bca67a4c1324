"""Gaps and uneven dates without spatial terms: each unit is an irregularly spaced AR(1).

Read `runs` (the steps that are not of one period, and what an AR(1) does across them), `rims` (the
data beside them), `steps` (which of them share a weight), `terms` (their share of the likelihood),
`errors` (of the fill) and `block` (the `Latent`).
"""
