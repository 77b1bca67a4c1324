"""Panel: a frame or raster becomes units, periods and a factored design."""

from stqmle.panel.array_spec import ArraySpec
from stqmle.panel.arrays import from_arrays
from stqmle.panel.formulas import from_formula
from stqmle.panel.layout import Layout, Rows
from stqmle.panel.raster_files import open_raster
from stqmle.panel.record import Panel
from stqmle.panel.spec import FormulaSpec, Spec
from stqmle.panel.tables import as_frame
from stqmle.panel.terms import Terms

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
