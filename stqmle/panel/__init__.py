"""A user's data become a design, with the labels that lead back to them.

`reading` has the steps, once, for rows `in_memory` or `chunked` (Dask, served by `slabs`). `arrays`
and `array_spec` join them without a formula. They draw on `sources`, `formula` and `index`, and
end in a `record.Panel`. `subset` chooses rows beforehand, and `doubts` words the warnings.
Afterwards, `by_unit` and `series` answer questions about a panel. `files` opens rasters.
"""

from stqmle.design.terms import Terms
from stqmle.panel.arrays import ArraySpec
from stqmle.panel.formula.spec import FormulaSpec
from stqmle.panel.index.layout import Layout, Rows
from stqmle.panel.raster_files import open_raster
from stqmle.panel.reading import from_arrays, from_formula
from stqmle.panel.record import Panel, Spec
from stqmle.panel.sources.tables import as_frame

__all__ = [
    "ArraySpec",
    "FormulaSpec",
    "Layout",
    "Panel",
    "Rows",
    "Spec",
    "Terms",
    "as_frame",
    "from_arrays",
    "from_formula",
    "open_raster",
]
