"""A user's data become a design, with the labels that lead back to them.

Start with `reading.from_formula`, which lists the steps from a formula and a frame or raster to a
`Panel` (in `record`). The factors are evaluated and stored by a reader: `in_memory` for most data,
or `chunked` for a Dask-backed Dataset, which `batches` then serves a few periods at a time.
`arrays` brings a design matrix into the same steps. `input_checks` has the refusals and warnings,
and `data_arguments` reads ``subset=``, ``by=`` and ``weights=``.

Beneath them, `sources` makes any data look like one long table, `formula` evaluates a factor on
it, and `index` finds each row's unit and period. `raster_files` opens files as a Dataset.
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
