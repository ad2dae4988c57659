"""What the names in a cell's scenario stand for."""

from ..._scheduling import policies
from ..._scheduling.rules.offsets import KNOWLEDGE
from ..._scheduling.rules.olla import OLLA
from ..._scheduling.rules.salad import SALAD

OURS = "coded"
RIVALS = {
    f"{rule.__name__.lower()}_{knows}": (rule, knows)
    for rule in (OLLA, SALAD)
    for knows in KNOWLEDGE
}
POLICIES = {
    policy.__name__: policy
    for policy in (
        policies.proportional_fair,
        policies.max_weight,
        policies.round_robin,
        policies.best_cnr,
    )
}
REPORTS = {  # the `subbands` of each `CQI`
    "pilots": None,
    "wideband_cqi": "none",
    "differential_cqi": "differential",
    "absolute_cqi": "absolute",
}
