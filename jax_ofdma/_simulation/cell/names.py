"""What the names in a cell's scenario stand for."""

from ..._scheduling import policies
from ..._scheduling.rules.offsets import KNOWLEDGE
from ..._scheduling.rules.olla import OLLA
from ..._scheduling.rules.robust_mmse import RobustMMSE
from ..._scheduling.rules.salad import SALAD

OURS = "coded"
RIVALS: dict[str, tuple[type, str]] = {
    f"{rule.__name__.lower()}_{knows}": (rule, knows)
    for rule in (OLLA, SALAD)
    for knows in KNOWLEDGE
} | {"mmse_pilot": (RobustMMSE, "aged pilot"), "mmse_forecast": (RobustMMSE, "estimate")}
PRICING = "pricing"
NETWORK_RIVALS = {
    "soft_reuse": ("rival_boost_db", "rival_edge_sinr_db"),
    "wmmse": ("rival_memory", "rival_gap_db"),
}
NETWORK_SCHEMES = (PRICING, *NETWORK_RIVALS)  # each plans the powers, and runs our rule in a cell
SCHEMES = (OURS, *RIVALS, *NETWORK_SCHEMES)
POLICIES = {
    policy.__name__: policy
    for policy in (
        policies.proportional_fair,
        policies.max_weight,
        policies.round_robin,
        policies.best_cnr,
        policies.queue_over_rate,
        policies.m_lwdf,
        policies.exp_pf,
    )
}
NEED_DEADLINES = ("m_lwdf", "exp_pf")
REPORTS = {  # the `subbands` of each `CQI`
    "pilots": None,
    "wideband_cqi": "none",
    "differential_cqi": "differential",
    "absolute_cqi": "absolute",
}
