"""The fields that the records of curves and their tests share."""

import pandas as pd

from survformula.formula.labels import LABELS
from survformula.formula.row_records import ROWS
from survformula.storage.layouts import TEXT, TEXTS, Layout, positions, typed

from .counts import Counts
from .groups import Caption, Groups
from .naming import Naming

_NAMING = Layout(Naming, group_variables=TEXTS.of("variables"), variable_labels=LABELS.of("labels"))
CAPTION = Layout(Caption, formula=TEXT, naming=_NAMING.spread, notes=TEXTS)
_GROUPS = Layout(
    Groups,
    rows=ROWS.inner.fixing(lambda data: {"rows": len(data)}).of("data"),
    group_of_row=positions("rows", below="groups").of("codes"),
    labels=typed(pd.Index, "groups"),
    naming=_NAMING.spread,
    notes=TEXTS,
)
GROUPS = _GROUPS.inner.fixing(lambda groups: {"rows": len(groups.data)})
# The rows in groups, counted at each time when a row ends. They fix the axis "steps".
COUNTS = GROUPS.converted(lambda counts: counts.groups, Counts).fixing(lambda counts: {"steps": len(counts.slots)})
