"""Every public name; `jax_ofdma` serves them on first use."""

from ._allocation.baselines import fading_inversion, water_filling
from ._allocation.coded.allocate import allocate_coded
from ._allocation.coded.scoring import GrantScore
from ._allocation.coded.soft import soft_allocate_coded
from ._allocation.constrained.allocate import allocate_uplink, maximise_efficiency, minimise_power
from ._allocation.continuous.allocate import allocate_continuous
from ._allocation.discrete.allocate import allocate_discrete
from ._allocation.discrete.table import RateTable
from ._allocation.formulas import (
    average_ber,
    average_rate,
    expected_rate,
    optimal_power,
    required_power,
)
from ._allocation.mimo.allocate import ArrayGrant, allocate_mimo
from ._allocation.network.allocate import allocate_network
from ._allocation.network.scoring import NetworkScore, score_network
from ._allocation.options import allocate_options
from ._allocation.priced import allocate_at_price
from ._allocation.result import (
    Allocation,
    ConstrainedAllocation,
    ConstrainedDiscreteAllocation,
    DiscreteAllocation,
    Grant,
    NetworkAllocation,
    OptionAllocation,
    SoftAllocation,
    SoftGrant,
    raise_for_status,
)
from ._allocation.scoring import Score, score
from ._allocation.soft.allocate import soft_allocate_continuous, soft_allocate_discrete
from ._allocation.soft.result import SoftDiscreteAllocation
from ._allocation.soft.straight_through import straight_through
from ._allocation.status import Status
from ._channel.array import ArrayChannel
from ._channel.array_forecast import ArrayForecast
from ._channel.array_trace import ArrayTrace
from ._channel.csi import CSI
from ._channel.forecast import Forecast
from ._channel.layout import Layout
from ._channel.model import Channel
from ._channel.network import NetworkChannel
from ._channel.network_drop import NetworkDrop
from ._channel.observation import Draw, Observation
from ._channel.ofdm import PROFILES, Numerology, Pilots, Profile
from ._channel.sionna import array_from_sionna
from ._channel.site import Drop, Site
from ._channel.source import ChannelSource
from ._channel.tdl import tdl
from ._channel.trace import Trace
from ._coding.link import CodedLink
from ._environments.make import gymnasium_env, gymnasium_vector_env, gymnax_env
from ._files.allocation import load_allocation, save_allocation
from ._files.array_recording import read_array_recording
from ._files.channel import ChannelFile, read_channel
from ._files.plots.allocation import plot_allocation
from ._files.plots.beams import plot_beams
from ._files.plots.layout import plot_layout
from ._files.plots.log import plot_log
from ._files.plots.study import plot_study
from ._files.recording import Recording, read_recording
from ._files.study import load_study, read_scenario, save_study
from ._forecasting.array import array_forecast_from_pilots, array_trace_from_pilots
from ._forecasting.forecaster import Forecaster, forecast_from_pilots
from ._forecasting.recording import trace_from_pilots
from ._numerics.line_search import bisect, golden_section
from ._reports.adapter import LinkAdapter, LinkState
from ._reports.channel import ReportedChannel
from ._reports.cqi import CQI
from ._scheduling.blocks.harq import HARQ
from ._scheduling.blocks.receiver import Receiver
from ._scheduling.classes import UserClass
from ._scheduling.coded import CodedScheduler
from ._scheduling.features import state_features
from ._scheduling.log import SlotLog
from ._scheduling.long_run import plan_long_run
from ._scheduling.measurements import CodedReport, Measurements, ScheduleReport
from ._scheduling.network.interface import NetworkPlan, NetworkRule, NetworkView
from ._scheduling.network.prices import InterferencePricing
from ._scheduling.network.reuse import SoftReuse
from ._scheduling.network.wmmse import WMMSE
from ._scheduling.plan import LongRunPlan
from ._scheduling.policies import (
    best_cnr,
    exp_pf,
    m_lwdf,
    max_weight,
    proportional_fair,
    queue_over_rate,
    round_robin,
)
from ._scheduling.rules.forecast import ForecastRule
from ._scheduling.rules.grouping import Grouping
from ._scheduling.rules.interface import Decision, Feedback, Rule
from ._scheduling.rules.olla import OLLA
from ._scheduling.rules.robust_mmse import RobustMMSE
from ._scheduling.rules.salad import SALAD
from ._scheduling.rules.view import SlotView
from ._scheduling.scheduler import Scheduler
from ._scheduling.slots import SlotInfo, SlotState
from ._scheduling.traffic import Traffic
from ._simulation.cell.scenario import CellScenario
from ._simulation.cell.study import CellStudy
from ._simulation.engine import simulate
from ._simulation.scenario import Scenario
from ._simulation.study import Study
from ._support.memory import working_memory
from ._training.train import Training, train

__all__ = [
    "CQI",
    "CSI",
    "HARQ",
    "OLLA",
    "PROFILES",
    "SALAD",
    "WMMSE",
    "Allocation",
    "ArrayChannel",
    "ArrayForecast",
    "ArrayGrant",
    "ArrayTrace",
    "CellScenario",
    "CellStudy",
    "Channel",
    "ChannelFile",
    "ChannelSource",
    "CodedLink",
    "CodedReport",
    "CodedScheduler",
    "ConstrainedAllocation",
    "ConstrainedDiscreteAllocation",
    "Decision",
    "DiscreteAllocation",
    "Draw",
    "Drop",
    "Feedback",
    "Forecast",
    "ForecastRule",
    "Forecaster",
    "Grant",
    "GrantScore",
    "Grouping",
    "InterferencePricing",
    "Layout",
    "LinkAdapter",
    "LinkState",
    "LongRunPlan",
    "Measurements",
    "NetworkAllocation",
    "NetworkChannel",
    "NetworkDrop",
    "NetworkPlan",
    "NetworkRule",
    "NetworkScore",
    "NetworkView",
    "Numerology",
    "Observation",
    "OptionAllocation",
    "Pilots",
    "Profile",
    "RateTable",
    "Receiver",
    "Recording",
    "ReportedChannel",
    "RobustMMSE",
    "Rule",
    "Scenario",
    "ScheduleReport",
    "Scheduler",
    "Score",
    "Site",
    "SlotInfo",
    "SlotLog",
    "SlotState",
    "SlotView",
    "SoftAllocation",
    "SoftDiscreteAllocation",
    "SoftGrant",
    "SoftReuse",
    "Status",
    "Study",
    "Trace",
    "Traffic",
    "Training",
    "UserClass",
    "allocate_at_price",
    "allocate_coded",
    "allocate_continuous",
    "allocate_discrete",
    "allocate_mimo",
    "allocate_network",
    "allocate_options",
    "allocate_uplink",
    "array_forecast_from_pilots",
    "array_from_sionna",
    "array_trace_from_pilots",
    "average_ber",
    "average_rate",
    "best_cnr",
    "bisect",
    "exp_pf",
    "expected_rate",
    "fading_inversion",
    "forecast_from_pilots",
    "golden_section",
    "gymnasium_env",
    "gymnasium_vector_env",
    "gymnax_env",
    "load_allocation",
    "load_study",
    "m_lwdf",
    "max_weight",
    "maximise_efficiency",
    "minimise_power",
    "optimal_power",
    "plan_long_run",
    "plot_allocation",
    "plot_beams",
    "plot_layout",
    "plot_log",
    "plot_study",
    "proportional_fair",
    "queue_over_rate",
    "raise_for_status",
    "read_array_recording",
    "read_channel",
    "read_recording",
    "read_scenario",
    "required_power",
    "round_robin",
    "save_allocation",
    "save_study",
    "score",
    "score_network",
    "simulate",
    "soft_allocate_coded",
    "soft_allocate_continuous",
    "soft_allocate_discrete",
    "state_features",
    "straight_through",
    "tdl",
    "trace_from_pilots",
    "train",
    "water_filling",
    "working_memory",
]
