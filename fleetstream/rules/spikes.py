"""Which fixes to believe. A verdict may wait for later fixes, so a vehicle's last ones can be held."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fleetstream.rules.arrays import FOREVER, NEVER, Column, Ints, Mask, Records, blank
from fleetstream.rules.compiled import Record, in_kernel, kernel
from fleetstream.rules.limits import WALKING_KMH, Limits
from fleetstream.rules.points import BLURS, Point, Points, between, covered_m, farther, jumps, point_at
from fleetstream.rules.track import Track

_FEW = 5  # so many fixes that agree are believed
_FAST_KMH, _OVER_REPORTED_KMH = 150.0, 80.0
# From standing to standing: how fast a vehicle goes, and what it loses in starting, or in turning too.
_HOP_KMH, _START_MS, _TURN_MS = 80.0, 15_000, 60_000


class Hold(IntEnum):
    NOTHING = 0  # judge as if no more fixes will come
    SUSPECTS = 1  # a jump, until a few fixes have followed it
    UNSETTLED = 2  # all that any later fix could still overturn


_SURE, _UNLESS_IT_COMES_BACK, _UNSURE = range(3)

NONE_JUDGED = blank(
    time=("i8", NEVER),  # of the last row that was judged, of any kind
    # The rest of `_Belief`, and its last fix.
    fix_time=("i8", NEVER),
    lat=("f8", 0),
    lon=("f8", 0),
    speed=("f8", np.nan),
    blur=("f8", 0),
    agreed=("i4", 0),
    opening=("i1", 0),
    calm=("?", False),
    sparse=("?", False),
    # Verdicts were given that the next fix may overturn; or that a long step may, up to a time.
    jumped=("?", False),
    doubt_until=("i8", NEVER),
    # The doubt also ends when the vehicle goes so far from here.
    doubt_lat=("f8", 0),
    doubt_lon=("f8", 0),
    doubt_m=("f8", 0),
)


class _Belief(NamedTuple):
    last: Point
    agreed: int  # how many fixes have followed each other with no jump
    opening: int  # how many there are, while they are few, since it was first heard in a new place
    calm: bool  # the last two were at one place
    sparse: bool  # it is silent between fixes even while it drives


def find_spikes(track: Track, judged: Records, hold: Column, limits: Limits) -> tuple[Mask, Ints]:
    """The spikes, and for each vehicle the time from which its rows are held. Updates `judged`."""
    spike, held_from = np.zeros(len(track), bool), np.full(len(judged), FOREVER)
    bounds = np.append(np.flatnonzero(track.first), len(track))
    _find_spikes(Points.of(track, limits), track.vehicle, bounds, judged, hold, limits, spike, held_from)
    return spike, held_from


def is_unsettled(judged: Records) -> Mask:
    """Later fixes may overturn a verdict that has been given."""
    unsettled: Mask = is_in_doubt(judged) | (judged["opening"] > 0)
    return unsettled


def is_in_doubt(judged: Records) -> Mask:
    """A jump or a leap was judged without the fixes that would make it certain."""
    in_doubt: Mask = judged["jumped"] | (judged["doubt_until"] != NEVER)
    return in_doubt


def may_overturn(track: Track, judged: Records, limits: Limits) -> Mask:
    """For each vehicle, whether these next fixes could change a verdict that has been given."""
    overturns: Mask = judged["jumped"].copy()
    _may_overturn(Points.of(track, limits), track.vehicle, judged, limits, overturns)
    return overturns


@kernel
def _may_overturn(fixes: Points, vehicle: Ints, judged: Records, limits: Limits, overturns: Mask) -> None:
    for at in range(len(vehicle)):
        state, fix = judged[vehicle[at]], point_at(fixes, at)
        before = point_at(fixes, at - 1) if at and vehicle[at - 1] == vehicle[at] else _load(state).last
        may_come_back = state.doubt_until != NEVER and farther(before, fix, limits.spike_m)
        overturns[vehicle[at]] |= may_come_back or (state.opening > 0 and _strays(before, fix, limits))


@kernel
def _find_spikes(
    fixes: Points,
    vehicle: Ints,
    bounds: Ints,
    judged: Records,
    hold: Column,
    limits: Limits,
    spike: Mask,
    held_from: Ints,
) -> None:
    for nth in range(len(bounds) - 1):
        start, end, owner = bounds[nth], bounds[nth + 1], vehicle[bounds[nth]]
        cut = _judge(fixes, start, end, judged[owner], hold[owner], limits, spike)
        if cut < end:
            held_from[owner] = fixes.time[cut]


@in_kernel
def _judge(fixes: Points, start: int, end: int, state: Record, hold: int, limits: Limits, spike: Mask) -> int:
    """Marks one vehicle's spikes as if no more fixes will come, and returns the first fix to hold."""
    belief = before_opening = _load(state)
    at, cut, opened, jumped = start, end, -1, False
    while at < end:
        fix = point_at(fixes, at)
        resume, certainty = at, _SURE
        strays = belief.last.time != NEVER and _strays(belief.last, fix, limits)
        if strays:
            resume, certainty = _judge_jump(fixes, at, end, belief, limits)
        elif _leaps(belief, fix, limits):
            resume, certainty = _judge_leap(fixes, at, end, belief, limits)
        in_opening = opened >= 0 and belief.opening > 0

        if certainty != _SURE:
            is_suspect = strays or _is_sudden(belief.last, fix, _START_MS, limits)  # or just a departure
            if hold == Hold.UNSETTLED:
                cut = min(cut, opened if in_opening else at)
            elif hold == Hold.SUSPECTS and end - at < _FEW and is_suspect:
                cut = min(cut, at)
            elif at < cut:
                ends_nearby = not strays and state.doubt_until == NEVER
                state.doubt_m = between(belief.last, fix) / 2 + BLURS * fix.blur if ends_nearby else np.inf
                state.doubt_until = fix.time + limits.longest_spike_ms
                state.doubt_lat, state.doubt_lon = fix.lat, fix.lon
                jumped |= certainty == _UNSURE

        if resume > at:
            _mark(spike, at, resume)
            at = resume
        elif strays and in_opening and _agreeing(fixes, at, end, _FEW, limits) > belief.opening:
            # The first few fixes are outnumbered. This one is judged again, as if they had never been.
            _mark(spike, opened, at)
            cut = min(cut, opened) if cut < end else end
            belief, opened = before_opening, -1
        else:
            earlier, belief = belief, _believe(belief, fix, strays, limits)
            if belief.opening == 1:
                before_opening, opened = earlier, at
            at += 1

    if hold == Hold.UNSETTLED and opened >= 0 and belief.opening > 0:
        cut = min(cut, opened)
    if cut < end:
        belief = _load(state)
        for at in range(start, cut):
            if not spike[at]:
                fix = point_at(fixes, at)
                strays = belief.last.time != NEVER and _strays(belief.last, fix, limits)
                belief = _believe(belief, fix, strays, limits)
    _store(state, belief)
    state.jumped = jumped
    return cut


@in_kernel
def _strays(a: Point, b: Point, limits: Limits) -> bool:
    """A jump, or a step that is fast and far faster than both fixes report."""
    kmh = limits.spike_kmh
    if not math.isnan(a.speed + b.speed):
        kmh = min(kmh, max(_FAST_KMH, max(a.speed, b.speed) + _OVER_REPORTED_KMH))
    return jumps(a, b, kmh, limits)


@in_kernel
def _judge_jump(fixes: Points, first: int, end: int, belief: _Belief, limits: Limits) -> tuple[int, int]:
    """The fix after the spike that begins at `first`, or `first` if none does; and how certain that is."""
    left, entered = belief.last, point_at(fixes, first)
    witnesses = belief.opening or belief.agreed
    at, own_path_m, is_back = first + 1, 0.0, False
    while at < end and fixes.time[at - 1] - entered.time <= limits.longest_spike_ms:
        last, fix, count = point_at(fixes, at - 1), point_at(fixes, at), at - first
        leaves = _strays(last, fix, limits)
        if _is_silence(last, fix, limits) and not farther(left, fix, limits.wake_m):
            leaves |= farther(last, fix, limits.wake_m)
        if not leaves:
            own_path_m += between(last, fix)
        elif not _strays(left, fix, limits) and (
            count < _FEW or _is_detour(left, entered, last, fix, own_path_m)
        ):
            # Wild fixes may land anywhere. One that is not where the vehicle was needs another to agree.
            needed = max(count - witnesses, 2 if farther(left, fix, limits.spike_m) else 1)
            agreeing = _agreeing(fixes, at, end, needed, limits)
            if count == 1 or agreeing == needed:
                return at, _UNSURE if is_back else _SURE
            if at + agreeing == end:
                if count <= witnesses + agreeing:
                    return at, _UNSURE
                is_back = True  # but so far with too few fixes
        at += 1

    may_come_back = at == end and fixes.time[end - 1] - entered.time <= limits.longest_spike_ms
    certainty = (
        _UNSURE if is_back or end - first < _FEW else _UNLESS_IT_COMES_BACK if may_come_back else _SURE
    )
    remaining = _until_silence(fixes, first, end, limits)
    return (first + remaining if remaining < min(_FEW, belief.agreed) else first), certainty


@in_kernel
def _is_detour(left: Point, entered: Point, last: Point, back: Point, own_path_m: float) -> bool:
    """The second jump undoes the first. A tracker that lags and catches up twice has made no detour."""
    out_m, back_m = between(left, entered), between(last, back)
    return own_path_m < min(out_m, back_m) and between(left, back) < max(out_m, back_m)


@in_kernel
def _leaps(belief: _Belief, fix: Point, limits: Limits) -> bool:
    """A vehicle that stood is far away, and no speed says that it drove."""
    drove = belief.last.speed >= WALKING_KMH or fix.speed >= WALKING_KMH
    return belief.calm and not drove and farther(belief.last, fix, limits.spike_m)


@in_kernel
def _judge_leap(fixes: Points, first: int, end: int, belief: _Belief, limits: Limits) -> tuple[int, int]:
    """As `_judge_jump`. The vehicle must come back to where it stood, with no time to have been away."""
    left, entered = belief.last, point_at(fixes, first)
    is_sudden = _is_sudden(left, entered, _START_MS, limits)
    for at in range(first + 1, end):
        last, fix = point_at(fixes, at - 1), point_at(fixes, at)
        if not farther(left, fix, limits.radius_m) and farther(last, fix, limits.spike_m):
            is_spike = is_sudden and _is_sudden(last, fix, _START_MS, limits)
            if at == first + 1:
                all_stand = left.speed < WALKING_KMH and last.speed < WALKING_KMH and fix.speed < WALKING_KMH
                is_spike |= all_stand and not belief.sparse
                is_spike |= _is_sudden(left, last, _TURN_MS, limits) or _is_sudden(
                    last, fix, _TURN_MS, limits
                )
            return (at if is_spike else first), _SURE
        too_long = fix.time - entered.time > limits.longest_spike_ms
        if not is_sudden or too_long or farther(entered, fix, between(left, entered) / 2):
            return first, _SURE
    return first, _UNSURE if end - first < _FEW else _UNLESS_IT_COMES_BACK


@in_kernel
def _is_sudden(a: Point, b: Point, lost_ms: int, limits: Limits) -> bool:
    return farther(a, b, limits.spike_m + covered_m(_HOP_KMH, b.time - a.time - lost_ms))


@in_kernel
def _is_silence(a: Point, b: Point, limits: Limits) -> bool:
    return b.time - a.time > limits.span_gap_ms


@in_kernel
def _agreeing(fixes: Points, first: int, end: int, most: int, limits: Limits) -> int:
    at = first + 1
    while at < min(end, first + most) and not _strays(point_at(fixes, at - 1), point_at(fixes, at), limits):
        at += 1
    return at - first


@in_kernel
def _until_silence(fixes: Points, first: int, end: int, limits: Limits) -> int:
    """How many fixes are left before the vehicle falls silent, up to a few."""
    for at in range(first + 1, min(end, first + _FEW)):
        last, fix = point_at(fixes, at - 1), point_at(fixes, at)
        if _is_silence(last, fix, limits) and not _strays(last, fix, limits):
            return at - first
    return min(end - first, _FEW)


@in_kernel
def _believe(belief: _Belief, fix: Point, strays: bool, limits: Limits) -> _Belief:
    last = belief.last
    if last.time == NEVER:
        return _Belief(fix, 1, 1, False, False)
    silence = _is_silence(last, fix, limits)
    opening = belief.opening + 1 if 0 < belief.opening < _FEW - 1 else 0
    if silence and not strays:
        opening = 1 if farther(last, fix, limits.wake_m) else 0
    sparse = silence if fix.speed >= WALKING_KMH and last.speed >= WALKING_KMH else belief.sparse
    agreed = 1 if strays else min(belief.agreed + 1, 2**30)
    return _Belief(fix, agreed, opening, not farther(last, fix, limits.radius_m), sparse)


@in_kernel
def _mark(spike: Mask, start: int, end: int) -> None:
    for at in range(start, end):
        spike[at] = True


@in_kernel
def _load(state: Record) -> _Belief:
    last = Point(state.fix_time, state.lat, state.lon, state.speed, state.blur, state.blur)
    return _Belief(last, state.agreed + 0, state.opening + 0, state.calm, state.sparse)


@in_kernel
def _store(state: Record, belief: _Belief) -> None:
    state.fix_time, state.lat, state.lon, state.speed, _, state.blur = belief.last
    _, state.agreed, state.opening, state.calm, state.sparse = belief
    if state.doubt_until != NEVER:
        doubted = Point(0, state.doubt_lat, state.doubt_lon, 0.0, 0.0, 0.0)
        if state.fix_time > state.doubt_until or farther(doubted, belief.last, state.doubt_m):
            state.doubt_until = NEVER
