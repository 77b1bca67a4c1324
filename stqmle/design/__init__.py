"""The response and the design as arrays, never written out as NT x k. No labels, and no model.

Read `terms` (the design in factored form) and `gaps`, then `basis` (a sparse basis for it),
`matrix` (columns served a period at a time, from `sources`), `products` (their inner products;
`period_grams` has each period's own), and `rank` and `regression` (the orthonormal design that the
likelihood sees; `levels` takes the periods' levels out of it). `sparse_rows` writes out some rows,
and `kinds` says what each column varies over.
"""
