"""Which axis of a channel is which."""

from .._support.text import known_name
from .request import Roles

PLACES = {"batch": 0, "time": 0, "users": 1, "subcarriers": 2, "antennas": -1}
_SIONNA_AXES = 7
_SYMBOLS_PER_SLOT = 14
_MOST_USERS = 32  # a longer axis is not guessed to be users
_USUAL_TONES = {30, 48, 51, 52, 56, 64, 72, 114, 128, 234, 242, 256, 512, 1024, 2048}


def axis_roles(axes: Roles, flag: str = "--axes") -> list[str]:
    """The roles in a list, or between commas."""
    roles = axes.split(",") if isinstance(axes, str) else axes
    return [known_name(f"each of {flag}", role, PLACES) for role in roles]


def likely_roles(shape: tuple[int, ...], batch: str = "batch") -> list[str]:
    """Guess each axis's role from the sizes alone. The guess is only ever shown as advice."""
    roles = ["batch"] * len(shape)
    long = [axis for axis, size in enumerate(shape) if size > 1] or [len(shape) - 1]
    usual = [axis for axis in long if shape[axis] in _USUAL_TONES]
    tones = sorted(long, key=shape.__getitem__)[-2] if len(long) == 3 else long[-1]
    tones = usual[-1] if usual and tones not in usual else tones
    others = [axis for axis in long if axis != tones]
    few = [i for i in others if shape[i] <= _MOST_USERS and shape[i] != _SYMBOLS_PER_SLOT]
    users = min(few, key=shape.__getitem__, default=None)
    if len(shape) == _SIONNA_AXES:  # the users are the receivers, or on an uplink the transmitters
        tones, users = 6, 3 if shape[1] == 1 < shape[3] else 1
    roles[tones] = "subcarriers"
    if users is not None:
        roles[users] = "users"
    if left := [axis for axis in long if roles[axis] == "batch"]:
        roles[max(left, key=shape.__getitem__)] = batch
    return roles


def ask_for_axes(name: str, shape: tuple[int, ...], batch: str = "batch") -> ValueError:
    """The error for an array whose axes must be named."""
    if not shape:
        return ValueError(f"{name} is one number, not a channel: name another with --variable")
    sionna = ", like Sionna's [batch, rx, rx_ant, tx, stream, symbol, subcarrier]"
    return ValueError(
        f"{name} has shape {shape}{sionna * (len(shape) == _SIONNA_AXES)}: name its axes in order, "
        f"as in --axes {','.join(likely_roles(shape, batch))} if that is what they are"
    )


def default_roles(shape: tuple[int, ...], is_standard: bool) -> list[str] | None:
    """`[..., users, subcarriers]`, for a matrix or an array with a standard name."""
    if len(shape) == 2 or (is_standard and len(shape) > 2 and len(shape) != _SIONNA_AXES):
        return ["batch"] * (len(shape) - 2) + ["users", "subcarriers"]
    return None


def unusual_axes_warning(
    name: str, shape: tuple[int, ...], is_matlab: bool, batch_role: str = "batch"
) -> str | None:
    """A warning, if `shape` is an unlikely `[..., users, subcarriers]`."""
    *batch, users, subcarriers = shape
    if not (
        users > max(subcarriers, 8)
        or users > 2 * max(subcarriers, 2)
        or (users > 2 * _MOST_USERS and not batch)
        or (len(batch) > 1 and users == _SYMBOLS_PER_SLOT)
        or (len(batch) > 2 and 1 in batch[1:])  # antenna axes, as ray tracers keep them
        or (users in _USUAL_TONES and subcarriers not in _USUAL_TONES and (is_matlab or not batch))
    ):
        return None
    taken = ",".join([batch_role] * len(batch) + ["users", "subcarriers"])
    likely = ",".join(likely_roles(shape, batch_role))
    return (
        f"{name} {shape} was read as {users} users on {subcarriers} subcarriers, which is unusual: "
        f"confirm it with --axes {taken}, or name the axes otherwise"
        + (f", such as --axes {likely}" if likely != taken else "")
    )


def fit_roles(
    axes: Roles, shape: tuple[int, ...], is_matlab: bool, has_antennas: bool = False
) -> tuple[list[str], tuple[int, ...]]:
    """A role for each axis, and `shape` with any trailing axes that MATLAB dropped."""
    roles = axis_roles(axes)
    if "antennas" in roles and not has_antennas:
        raise ValueError(
            "an axis of antennas is read only by jax_ofdma.read_array_recording; to take each "
            "antenna as a user or as a problem of its own, call that axis users or batch"
        )
    if "time" in roles and "subcarriers" not in roles:  # wideband reports
        long = shape if len(shape) == len(roles) else tuple(size for size in shape if size != 1)
        if len(long) == len(roles):
            roles, shape = [*roles, "subcarriers"], (*long, 1)
    if is_matlab and len(roles) > len(shape):
        shape += (1,) * (len(roles) - len(shape))
    elif len(shape) > len(roles) == sum(size != 1 for size in shape):
        named = iter(roles)
        roles = ["batch" if size == 1 else next(named) for size in shape]
    if len(roles) != len(shape) or roles.count("subcarriers") != 1 or roles.count("users") > 1:
        raise ValueError(
            f"--axes must name each axis of {shape}, with subcarriers once and users at most once"
        )
    return roles, shape
