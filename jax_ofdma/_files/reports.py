"""Read recorded SINRs and CQIs as amplitudes."""

import numpy as np

REPORTS = {"linear": "linear SINRs", "db": "SINRs in dB", "cqi": "CQIs"}
DEFAULT_CQI_TABLE = 2
_LARGEST_DB = 200
_SUBBAND_PRBS = 8  # the SINR of a CQI depends a little on the size of its block


def sinr_amplitudes(name: str, data: np.ndarray, values: str) -> np.ndarray:
    """The square roots of SINRs that are "linear" or in "db"."""
    if np.iscomplexobj(data):
        raise ValueError(f"{name} is complex, so it holds no SINRs: leave out --values")
    data = data.astype(float)
    if values == "linear":
        if (data < 0).any():
            raise ValueError(f"{name} has negative values: if they are in dB, use --values db")
        return np.sqrt(data)
    if (data > _LARGEST_DB).any():
        raise ValueError(f"{name} reaches {np.nanmax(data):.3g}, which is no SINR in dB")
    return 10 ** (data / 20)


def has_idle_zeros(sinr_db: np.ndarray) -> bool:
    """Whether 0 is so much more common than the values next to it that it may mean no report."""
    zeros, near = (sinr_db == 0).sum(), (abs(sinr_db) <= 1.5).sum()
    return bool(zeros > max(10, 0.02 * sinr_db.size, 0.8 * near) and near < sinr_db.size)


def cqi_amplitudes(name: str, data: np.ndarray, table: int) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes that CQIs stand for, and the deviation of their SINRs in dB."""
    if np.iscomplexobj(data) or ((data > 15) | ((data < 0) & (data != -1))).any():
        raise ValueError(f"{name} must hold CQIs from 0 to 15, with -1 or NaN for none")
    # Only now, since a command checks its file before it waits for JAX.
    from .._coding.link import CodedLink
    from .._reports.cqi import CQI

    whole = np.arange(16)
    levels = CQI(CodedLink(_SUBBAND_PRBS, table), subbands="none").sinr_db(whole)
    cqi = np.where(data < 0, np.nan, data.astype(float))  # a log's averages lie between whole CQIs
    mean_db, deviation_db = (np.interp(cqi, whole, np.asarray(x, float)[:, 0]) for x in levels)
    return 10 ** (mean_db / 20), deviation_db
