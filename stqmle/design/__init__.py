"""The design ``[X y]`` as arrays, never written out as NT x k. It knows no labels and no model.

At the paper's size X would hold 3 million x 171 numbers. But most of its columns are a column
over the N units times a column over the T periods, so it is held in that factored form, and its
inner products are formed in one pass over the periods. In the order of a fit:

1. `terms` describes the data as the formula gave them, and says where the gaps are.
2. `basis` finds a sparse, well-conditioned basis B with ``[X y] = B C``.
3. `matrix` holds B and C as a `Design`, which serves rows a period at a time. Start here.
   The columns of B that vary over both units and periods come from `cell_columns`.
4. `products` forms the inner products of a design, summed over the periods or for each.
5. `regression` recasts ``[X y]`` as orthonormal regressors and a least squares residual, and
   refuses collinear columns. `levels` takes out time effects that are too many to be columns.
"""
