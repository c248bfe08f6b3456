"""The filter as docs/background/filter.md writes it, in plain NumPy: the slow reference.

It shares only the tuned constants with the kernel. The others are written out again, so that a
slip in the product's own cannot hide. The clock is not part of it: `Timing` comes from outside.
"""

from copy import deepcopy
from math import copysign, exp, lgamma, log, log1p, sqrt
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtri
from scipy.stats import norm

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
Y = np.array([1.0, 1, 1, 1, 0])  # The state is three factors, the level and the gain.
Z5, Z1 = norm.isf([0.05, 0.01])
RATIO = norm.pdf(Z1) / 0.01 / Z1
SIDES = {"long": -1, "short": 1}


class Timing(NamedTuple):
    day: int
    ahead: dict  # For each number of bars ahead: their weight, and the last one's day.
    bars_per_year: float
    days_per_bar: float = 1.0
    day_weight: float = 1.0
    bars: float = 1.0  # That the return spans,
    span_weight: float = 1.0  # their weight,
    weight: float = 1.0  # and this bar's own.
    intraday: bool = False
    after_closure: bool = False
    after_night: bool = False
    usual_volume: float = 0.0


def clip(value, low, high):
    return min(max(value, low), high)


class Model:
    """One member's Gaussian belief."""

    def __init__(self, constants):
        self.c, self.shock, self.trend, self.score = constants, 0.0, 0.0, 0.0

    def rescale(self, days):
        c = self.c
        self.decay = 0.5 ** (days ** c["rescale_power"] / c["half_life"])
        share = np.sqrt(1 - self.decay**2)
        self.leverage, self.trend_load = c["leverage"] * share, c["trend"] * share
        self.noise = (c["spread"] * share) ** 2
        self.drifts = np.array([c["level_drift"], c["gain_drift"]]) ** 2 * days
        self.keep = 0.5 ** (days ** c["rescale_power"][1] / c["trend_half_life"])

    def set_prior(self, sigma):
        c = self.c
        self.x = np.array([0, 0, 0, log(sigma), 1])
        factors = c["spread"] ** 2 + c["leverage"] ** 2
        self.P = np.diag([*factors, c["level_sd"] ** 2, c["gain_sd"] ** 2])

    def y(self):
        return Y @ self.x, Y @ self.P @ Y

    def observe(self, value, square, degrees):
        """Condition on a bar, and return the log evidence for a degree of freedom."""
        (mean, variance), nu = self.y(), self.c["nu" if degrees == 1 else "range_nu"]
        a, power, mode = degrees * square * exp(-2 * mean) / (nu - 2), nu + degrees, 0.0
        for _ in range(10):
            share = 1 - 1 / (1 + a * exp(-2 * mode))
            curvature = 1 / variance + 2 * power * share * (1 - share)
            step = (power * share - degrees - mode / variance) / curvature
            mode += clip(step, -1, 1)
            if abs(step) < 0.03:
                break
        y = mode + NODES / sqrt(curvature)
        logs = -(y**2) / (2 * variance) - degrees * y - power / 2 * np.log1p(a * np.exp(-2 * y))
        mass = NODE_WEIGHTS * np.exp(logs - logs.max() + NODES**2 / 2)
        shift = np.average(y, weights=mass)
        left = max(np.average((y - shift) ** 2, weights=mass), 0.25 / curvature)
        link = self.P @ Y / variance
        self.x, self.P = self.x + link * shift, self.P - np.outer(link, link) * (variance - left)
        self.shock = clip(value * exp(left / 2 - mean - shift), -5, 5)
        evidence = logs.max() + log(mass.sum() / sqrt(2 * np.pi * curvature * variance))
        evidence += lgamma(power / 2) - lgamma(nu / 2) - degrees / 2 * log(nu - 2)
        return evidence / degrees - mean

    def predict(self, bars, news=0, jump=0):
        self.x[4] = clip(self.x[4], -5, 5)
        decay, trend = self.decay**bars, self.trend / sqrt(1 + self.trend**2 / 4)
        step = np.diag([*decay, 1, 1])
        step[:3, 4] = (self.leverage + self.trend_load * trend) * self.shock
        noise = self.noise * (1 - decay**2) / (1 - self.decay**2)
        self.x, self.P = step @ self.x, step @ self.P @ step.T + np.diag([*noise, *self.drifts])
        self.x[:3] += self.c["volume"] * np.sqrt(1 - decay**2) * news + self.c["jump"] * jump
        self.trend = self.keep * self.trend + sqrt(1 - self.keep**2) * self.shock
        self.shock = 0.0

    def forecast(self, h):
        """Forecast the variance of the bar h ahead, and the sum's variance of y and skew."""
        lag, decay, P, gain = h - 1, self.decay, self.P[:4, :4], self.x[4]
        powers = decay ** np.arange(lag)[:, None]
        left, kept = decay**lag, powers.mean(axis=0) if lag else np.ones(3)
        leverage, noise = gain * self.leverage, self.noise + (gain * self.trend_load) ** 2 / 2
        spread = np.append(left, 1) @ P @ np.append(left, 1)
        spread += (powers**2 @ noise).sum() + ((powers @ leverage) ** 2).sum()
        y_variance = np.append(kept, 1) @ P @ np.append(kept, 1)
        y_variance += lag * (noise + leverage**2) @ (kept**2 * (1 - 2 * kept / 3))
        skew = 6 * lag / h**1.5 * leverage @ ((1 - kept * decay) / (1 - decay))
        return np.array([exp(2 * (np.append(left, 1) @ self.x[:4] + spread)), y_variance, skew])


class Tail:
    """The corrections learned from one side's losses."""

    checks = breaches = outer = ratio = inner = 0.0
    published = None

    def anchors(self, h, y_variance, skew, heavy):
        skew = clip(skew, -1, 0.5)
        shift = -(Z1**2 - 1) / 6 * skew
        outer = Z1 + 0.62 * (1 - exp(-4.7 * y_variance)) + shift + (heavy + self.outer) / sqrt(h)
        ratio = RATIO + y_variance / (1 + 1.5 * y_variance) + 0.1 * shift
        ratio += (heavy / 2 + self.ratio) / sqrt(h)
        inner = Z5 / (1 + 0.11 * y_variance + 0.35 * y_variance**2) - (Z5**2 - 1) / 6 * skew
        inner = clip(inner + self.inner / sqrt(h), 0.4 * outer, 0.8 * outer)
        return np.array([inner, outer, outer * max(ratio, 1.05)])

    def learn(self, loss):
        inner, outer, shortfall = self.published
        n = self.checks = min(self.checks + 1, 1500)
        self.outer = clip(self.outer + ((loss > outer) - 0.01) / (0.022 * (n + 1500)), -1, 2)
        self.inner = clip(self.inner + ((loss > inner) - 0.05) / (0.09 * (n + 200)), -1, 2)
        if loss > outer:
            self.breaches = min(self.breaches + 1, 100)
            self.ratio += (min(loss / outer, 4) - shortfall / outer) / (self.breaches + 15)


def at_level(level, inner, outer, shortfall):
    if level > 0.99:
        shape = clip(1.7 * (shortfall / outer - 1.22), -0.13, 0.35)
        scale = (shortfall - outer) * (1 - shape)
        excess = scale * ((0.01 / (1 - level)) ** shape - 1) / shape
        return outer + excess, outer + excess + (scale + shape * excess) / (1 - shape)
    a, b = np.linalg.solve([[Z5, Z5**3], [Z1, Z1**3]], [inner, outer])
    z = ndtri(level)
    area, _ = quad(lambda z: (a * z + b * z**3) * exp(-z * z / 2) / sqrt(2 * np.pi), z, Z1)
    return a * z + b * z**3, (area + 0.01 * shortfall) / (1 - level)


def echo_kernel(lag):
    quarter = round(lag / 91)
    off = lag - 91 * quarter
    if not 1 <= quarter <= 4 or abs(off) > 8:
        return 0.0
    days = {0: 1, -1: 0.15, 1: 0.25, 2: 0.2, -7: 0.2, 7: 0.35}
    return (1, 0.9, 0.8, 1.3)[quarter - 1] * days.get(off, 0.04)


ECHOES = np.array([echo_kernel(lag) for lag in range(400)])


def flicker(variance):
    return sqrt(23 * variance / (1 + 23 * variance)) / 6


class Rounding:
    """What a coarse tick adds to the returns, in ticks."""

    tick = weight = gap = 0.0
    count, square, small, lasting, gap_square = 8, 0.3, 0.3, 0.3, 32 * 0.3

    def later(self, bars):
        shown = clip((self.square - self.lasting) / flicker(self.lasting), 0, 1)
        return shown * (flicker(bars * self.lasting) - flicker(self.lasting))

    def learn(self, change, tick, bars, is_coarse):
        if not is_coarse:
            self.tick = self.weight = 0
            return
        for n in [0] * (min(int(bars), 500) - 1) + [clip(round(change / tick), -8, 8)]:
            self.count, self.gap = min(self.count + 1, 2000), 31 / 32 * self.gap + n
            self.square += (n**2 - self.square) / self.count
            self.gap_square += (63 / 32 * self.gap**2 - self.gap_square) / self.count
            if abs(n) <= 1:
                self.small += (n**2 - self.small) / min(self.count, 200)
            step = (self.gap_square - self.square) / (31 * self.lasting + self.later(32))
            self.lasting = max(min(self.lasting * max(step, 0.5), self.square), 1e-6)
        self.tick, self.weight = tick, clip(2 - self.lasting / 0.15, 0, 1)

    def passing(self, bounce, variance):
        if not self.tick:
            return bounce
        plain = max(bounce, min(self.tick**2 / 6 / variance, 0.5))
        noise = max(self.square - self.lasting, 0)
        measured = min(noise / (noise + self.lasting), (noise + 1 / 6) * self.tick**2 / variance)
        return (1 - self.weight) * plain + self.weight * measured


class Learned:
    """All that a bad price would spoil."""

    observed = squares = ranges = 0
    correction, days_per_bar = 1.0, None
    volume_bars = volume_level = pairs = mean_size = volume_variance = covariance = 0.0
    nights = usual_night = came = foretold = 0.0
    theta = error = slope = information = bounce_bars = bounce = 0.0

    def __init__(self, members, reading):
        self.models, self.reading = [Model(member) for member in members], reading
        self.weights, self.jumps = np.full(len(members), 1 / len(members)), []
        self.tails = {side: Tail() for side in SIDES}
        self.rounding, self.zero_share = Rounding(), 0.0

    def rescale(self, members, reading, days):
        self.reading, self.days_per_bar = reading, days
        for model, member in zip(self.models, members, strict=True):
            model.c = member
            model.rescale(days)
        if not self.observed:
            self.set_prior(0.01 * sqrt(days))
            self.mean, self.y_variance, _ = self.moments()

    def set_prior(self, sigma):
        for model in self.models:
            model.set_prior(sigma)
        self.variance = self.moments()[2]

    def moments(self):
        means, variances = np.array([model.y() for model in self.models]).T
        mean = self.weights @ means
        spread = self.weights @ (variances + (means - mean) ** 2)
        return mean, spread, self.weights @ np.exp(2 * (means + variances))

    def inflate_variance(self, factor, variance):
        for model in self.models:
            model.P[factor, factor] += clip(2 - model.P[factor, factor], 0, variance)

    def estimate_variance(self, value, night, span, tick):
        day, cap = value - night, self.reading["night_cap"] * self.variance
        night = copysign(sqrt(cap * log1p(night**2 / cap)), night)
        if not 1.0001 * abs(day) < span < 7 * sqrt(self.variance) + 2 * abs(value):
            return day + night, day**2 + night**2 or min(tick**2 / 12, self.variance), 1
        share = self.reading["return_share"]
        square = (1 - share) * span**2 / (4 * log(2)) + share * day**2 + night**2
        self.squares = 0.998 * self.squares + min((day + night) ** 2 / self.variance, 25)
        self.ranges = 0.998 * self.ranges + min(square / self.variance, 25)
        square *= (self.squares + 10) / (self.ranges + 10)
        return day + night, square, self.reading["range_degrees"]

    def is_surge(self, volume, change):
        least = max(log(3), 3 * sqrt(self.volume_variance))
        return self.volume_bars >= 10 and volume - self.volume_level - max(-change, 0) > least

    def volume_news(self, volume, square):
        if not self.volume_bars:
            self.volume_level = volume
        surprise = clip(volume - self.volume_level, -2.5, 2.5)
        self.volume_bars, self.pairs = self.volume_bars + 1, min(self.pairs + 1, 1000)
        memory = max(self.reading["volume_days"] / self.days_per_bar, 10)
        self.volume_level += surprise / min(self.volume_bars, memory)
        size = log(square / self.variance + 0.05) / 2 - self.mean_size
        self.mean_size += size / self.pairs
        self.volume_variance += (surprise**2 - self.volume_variance) / self.pairs
        self.covariance += (surprise * size - self.covariance) / self.pairs
        slope = clip(self.covariance / (self.volume_variance + 0.01), 0, 1)
        return slope * self.pairs / (self.pairs + 20) * surprise

    def due(self, today, last):
        """Sum the echoes that fall after one day and up to another."""
        first = max(today, self.jumps[-1][0] + 14) + 1 if self.jumps else 0
        return sum(
            size * ECHOES[first - day : max(last + 1 - day, 0)].sum() for day, size in self.jumps
        )

    def echo_gain(self):
        return clip((self.came + 15 * self.reading["echo_gain"]) / (self.foretold + 15), 0, 3)

    def learn_echo(self, day, due, excess, night):
        self.came = 0.9995 * self.came + due / (1 + due) * min(excess, 50)
        self.foretold = 0.9995 * self.foretold + due / (1 + due) * due
        least = self.reading["jump_threshold"] * max(self.usual_night, 0.1)
        if self.nights >= 20 and night > least:
            self.jumps = [*self.jumps[-11:], (day, float(np.float32(min(sqrt(night), 5))))]
        self.nights = min(self.nights + 1, 250)
        self.usual_night += (min(night, 2) - self.usual_night) / self.nights

    def learn_bounce(self, z):
        self.slope = self.error + self.theta * self.slope
        self.error = clip(z, -4, 4) + self.theta * self.error
        self.bounce_bars = min(self.bounce_bars + 1, 3000)
        self.information = (1 - 1 / 3000) * self.information + self.slope**2
        self.theta = clip(
            self.theta - self.error * self.slope / (self.information + 20), -0.5, 0.95
        )
        belief = clip((self.theta - max(0.1, 3.5 / sqrt(self.bounce_bars))) / 0.05, 0, 1)
        self.bounce = belief * 2 * self.theta / (1 + self.theta**2)

    def observe(self, value, square, degrees, scored, news, jump):
        evidence = [model.observe(value, square, degrees) for model in self.models]
        scores = np.array([model.score for model in self.models])
        scores = 0.999 * scores + 0.4 * np.array(evidence) if scored else scores
        for model, score in zip(self.models, scores - scores.max(), strict=True):
            model.score = max(score, -6.5)
        weights = np.array([model.c["prior"] * exp(model.score) for model in self.models])
        self.weights, self.observed = weights / weights.sum(), self.observed + 1
        self.mean, self.y_variance, _ = self.moments()
        for model in self.models:
            model.predict(1, news, jump)
        self.variance = self.moments()[2]


class Weekdays:
    days = usual = 0

    def __init__(self):
        self.size, self.square, self.count = np.zeros((3, 7))
        self.weights = np.ones(7)

    def learn(self, weekday, size):
        size = min(size, 4 * self.usual) if self.usual else size
        if self.days == 10:
            seen = size / self.usual * sqrt(self.weights[weekday])
            n = self.count[weekday] = min(self.count[weekday] + 1, 150)
            self.size[weekday] += (seen - self.size[weekday]) / n
            self.square[weekday] += (seen**2 - self.square[weekday]) / n
            if (used := self.count >= 4).sum() > 1:
                self.weights[used] = shrunk(self.size[used], self.square[used], self.count[used])
        self.days = min(self.days + 1, 10)
        self.usual += (size - self.usual) / self.days


def shrunk(size, square, count):
    mean, k = np.average(size, weights=count), len(size)
    detail, noise = size / mean - 1, count @ (square - size**2) / (count.sum() - k) / mean**2
    chance = (k - 1) * noise * (1 + 1.5 * sqrt(2 / (k - 1)))
    signal = max(count @ detail**2 - chance, 0) / count.sum()
    own = np.maximum(signal, detail**2 - 10 * noise / count)
    weights = np.maximum(1 + detail * own / (own + noise / count), 0.3) ** 2
    return weights / np.average(weights, weights=count)


class Stalls:
    zeros = skipped = moves = size = evidence = 0.0

    def moved(self, size):
        self.zeros, self.evidence = 0, max(self.evidence + log(0.75), 0)
        if size:
            self.moves = min(self.moves + 1, 30)
            self.size += (size - self.size) / self.moves

    def is_stalled(self, empty, tick, deviation, rounded):
        self.zeros, stale = self.zeros + 1, False
        if self.size > 1.5 * tick:
            rounding = 1 / (2 * self.size / tick - 1)
            self.evidence = min(self.evidence + log(0.75 + 0.25 / rounding), 2 * log(1e6))
            stale = self.evidence > log(1e6)
        chance = min(tick / (2 * deviation), 0.7)
        if rounded.weight:
            chance = max(chance, exp(-2.5 * rounded.lasting))
        halted = self.zeros > 1 and chance**self.zeros < 1e-3
        return self.skipped or empty or halted or stale


class OutlierTest(NamedTuple):
    change: float
    variance: float
    confirmation: str | None
    is_used: bool
    before: Learned
    squares: list


class Twin:
    """The whole filter. It takes bars whose `flat` ones, if any, fall while the market is open."""

    def __init__(self, mixtures, readings, horizons, levels, window=10, absolute=False):
        self.absolute, self.is_coarse, self.is_warm = absolute, False, False
        self.constants, self.horizons, self.levels = (mixtures, readings), horizons, levels
        self.learned, self.window = Learned(mixtures[0], readings[0]), window
        self.weekdays, self.stalls, self.test = Weekdays(), Stalls(), None
        self.seq, self.votes, self.weekday, self.steps = 0, 0, 1.0, []
        self.last_range, self.last_volume, self.since_regime_change = None, 0, 10
        self.since_spike = 500
        self.breaches = []  # True or false, for each test.

    def update(self, bar, timing):
        """Take a bar, and return the filter's columns and the flag, if there is one.

        It leaves this bar's `change`, `surprise`, `breach`, `is_ignored` and `is_split`.
        """
        self.is_split = self.seq > 0 and not self.absolute and self._take_split(bar)
        self.change = self._move(self.close, bar.close) if self.seq else np.nan
        self.surprise = 0 if self.is_warm else np.nan
        self.breach, self.is_ignored = None, False
        self.votes = clip(self.votes + (1 if bar.high > bar.low else -1), -20, 20)
        kind = 4 * self.absolute + 2 * timing.intraday + (self.votes > 0)
        self.learned.rescale(*(table[kind] for table in self.constants), timing.days_per_bar)
        flag = self._take(bar, timing) if self.seq else None
        self.seq, self.close, self.day = self.seq + 1, bar.close, timing.day
        self.last_range = (bar.high, bar.low) if bar.high > bar.low else self.last_range
        self.last_volume = bar.volume if bar.volume > 0 else self.last_volume
        has_scale = self.learned.observed >= 5 or not self.absolute
        self.is_warm = self.seq > self.window and has_scale
        return self._forecasts(timing), flag

    def _move(self, start, end):
        return end - start if self.absolute else log(end / start)

    def _take_split(self, bar):
        """Adjust the past, as a vendor would."""
        split, move = bar.split, bar.close / self.close
        if split in (0, 1) or abs(log(move * split)) > abs(log(move)):
            return False
        self.close, self.last_volume = self.close / split, self.last_volume * split
        self.last_range = self.last_range and tuple(price / split for price in self.last_range)
        self.steps = [step / split for step in self.steps]
        for learned in (self.learned, *([self.test.before] if self.test else [])):
            learned.volume_level += log(split)
        return True

    def _prices(self, bar, timing, carried):
        """Measure the night's return, the range of the rest, and the span of the bar's prices."""
        last, ranged, least = self.close, bar.high > bar.low, -np.inf if self.absolute else 0
        if carried or (ranged and not least < bar.low <= bar.close <= bar.high):
            return 0, 0, 0
        if not ranged:
            return 0, 0, abs(self._move(bar.open, bar.close)) if bar.open > least else 0
        own = self._move(bar.low, bar.high)
        if self.votes <= 0 or timing.bars > 1 or timing.after_closure:
            return 0, 0, own
        if not timing.intraday and bar.low <= bar.open <= bar.high:
            return self._move(last, bar.open), own, own
        return 0, self._move(min(bar.low, last), max(bar.high, last)), own

    def _take(self, bar, timing):
        change, stalls, bars = self.change, self.stalls, timing.bars
        if change:
            self.steps.append(abs(bar.close - self.close))
        recent = self.steps[max((len(self.steps) - 1) // 30 - 1, 0) * 30 :]
        tick = min(recent, default=0)
        tick = tick if self.absolute else min(tick / bar.close, 1)
        new_range = bar.high > bar.low and (bar.high, bar.low) != self.last_range
        carried = not (change or new_range or 0 < bar.volume != self.last_volume)
        night, span, traded = self._prices(bar, timing, carried)
        night = change if timing.after_night and bars == 1 else night
        weekday = 1 if timing.intraday else self.weekdays.weights[timing.day % 7]
        self.weekday, weight = weekday if bars == 1 else 1, timing.span_weight

        if not (self.learned.observed or change):
            if carried:
                return "flat"
            stalls.skipped += weight
            self.learned.zero_share += (1 - self.learned.zero_share) / 50
            return None
        if not carried:
            stalls.moved(min(abs(change), 100 * tick))
            if stalls.skipped:
                weight, bars = weight + stalls.skipped, bars + stalls.skipped
                night, span, stalls.skipped, self.weekday = 0, 0, 0, 1
        elif stalls.is_stalled(
            bar.volume == 0 < self.last_volume,
            tick,
            sqrt(weight * self.learned.variance),
            self.learned.rounding,
        ):
            stalls.skipped += weight
            return "flat"

        scale, volume = sqrt(weight * self.weekday), None
        if bar.volume > 0:
            volume = log(bar.volume) - log(weekday) / 2 - timing.usual_volume
        if self.is_warm:
            self._score(change, scale, bars)
        deviation = sqrt(weight * self.learned.variance * self.learned.correction)
        suspect, is_used = self._classify(change, scale, traded, volume, tick)
        self.learned.zero_share += ((change == 0) - self.learned.zero_share) / 50
        deviation *= self.learned.observed > 0
        self.is_coarse = tick > deviation / 2 and self.learned.zero_share > 0.05
        self.is_ignored = not is_used
        if is_used:
            size = self._learn(change, night, span, tick, scale, bars, volume, suspect, timing)
            doubted = suspect or (carried and stalls.moves < 30)
            if not (doubted or timing.intraday) and bars == 1 and self.is_warm:
                self.weekdays.learn(timing.day % 7, size)
        return "suspect" if suspect else None

    def _score(self, change, scale, bars):
        if bars == 1:
            self.surprise, self.breach = change / sqrt(self.next_variance), -change > self.next_risk
            self.breaches.append(self.breach)
        else:
            self.surprise = change / scale / sqrt(self.learned.variance * self.learned.correction)

    def _is_flicker(self, change, tick):
        return self.is_coarse and abs(change) < 1.5 * tick

    def _classify(self, change, scale, traded, volume, tick):
        def prices_confirm(variance):
            return traded > min(abs(change) / 2, 5 * scale * sqrt(variance))

        repeated, self.since_regime_change = False, self.since_regime_change + 1
        self.since_spike += 1
        if test := self.test:
            test.squares.append((change / scale) ** 2 / test.variance)
            since, total = len(test.squares), sum(test.squares)
            reverses = since <= 3 and abs(change / test.change + 1) < 0.25
            is_tame = self.absolute or abs(test.change) < log(3)
            by_prices = test.confirmation and is_tame and prices_confirm(test.variance)
            is_spike = reverses and test.confirmation != "volume" and not by_prices
            if is_spike:
                recurs, self.since_spike = self.absolute and self.since_spike < 500, 0
                if not recurs:
                    self.learned, self.test = test.before, None
                    return True, False
            regime_change = total > 16 * max(since, 3) and not is_spike
            calm = since >= 3 and total < 2 * since and not is_spike
            if regime_change:
                self.learned.inflate_variance(0, 1.0)
                self.since_regime_change = 0
            if calm and test.is_used and not test.confirmation and self.since_regime_change >= 10:
                test.before.zero_share, self.learned = self.learned.zero_share, test.before
            self.test, repeated = (
                None if is_spike or regime_change or calm or since == 10 else test,
                since == 1,
            )

        learned, size = self.learned, abs(change)
        deviation, burnt_in = scale * sqrt(learned.variance), learned.observed >= 5
        large = size > 0.2 and not self.absolute
        if size <= 7 * deviation or not (burnt_in or large) or self._is_flicker(change, tick):
            return False, True
        confirmation = "prices" if prices_confirm(learned.variance) else None
        if volume is not None and learned.is_surge(volume, 0 if self.absolute else change):
            confirmation = "volume"
        split = size > log(3) or abs(size - log(round(2 * exp(size)) / 2)) < 4 * deviation
        wild = not confirmation and (traded or split) and large and size > 40 * deviation
        is_used = repeated or (burnt_in and not wild)
        self.test = OutlierTest(
            change, learned.variance, confirmation, is_used, deepcopy(learned), []
        )
        if not is_used:
            learned.volume_bars = 0
        return True, is_used

    def _learn(self, change, night, span, tick, scale, bars, volume, suspect, timing):
        it, jump = self.learned, 0
        if not it.observed and change:
            size = abs(change) / scale
            it.set_prior(size if self.absolute else sqrt(0.01 * sqrt(it.days_per_bar) * size))
        elif bars > 1:
            for model in it.models:
                model.predict((bars - 1) / 2)
        damped, square, degrees = it.estimate_variance(
            *np.array([change, night, span, tick]) / scale
        )
        it.rounding.learn(change, tick, bars, self.is_coarse)
        own = 1
        if it.rounding.weight and self._is_flicker(change, tick):
            own = 1 - it.rounding.weight * (1 - it.rounding.lasting / 0.3)
            square = own * square + (1 - own) * it.rounding.small * tick**2
            damped, degrees = own * damped, 1 + own * (degrees - 1)
        if suspect and damped**2 > 49 * it.variance:
            most = 3 if self.test.confirmation else 1
            it.inflate_variance(1, 0.1 * min(abs(damped) / sqrt(49 * it.variance), most))
        if it.observed >= 5:
            square = min(square, 225 * it.variance / degrees)
            weight, expected, whole = scale**2, it.variance * it.correction, timing.day_weight
            if bars == 1 and self.is_warm:
                for side, sign in SIDES.items():
                    it.tails[side].learn(sign * change)
            if timing.bars == 1 and (timing.after_night or not timing.intraday):
                due, excess = it.due(self.day, timing.day), (change**2 / expected - weight) / whole
                weight += whole * due * it.echo_gain()
                night = night**2 / expected / whole
                jump = min(it.echo_gain() / it.reading["echo_gain"], 1) * night / (night + 4)
                it.learn_echo(timing.day, due, excess, night)
            it.learn_bounce(own * change / sqrt(expected * weight))
            miss = min(change**2 / (it.variance * weight), 49) - it.correction
            it.correction = clip(it.correction + miss / min(it.observed + 200, 2000), 0.25, 4)
        news = 0 if volume is None else it.volume_news(volume, square)
        it.observe(damped, square, degrees, not suspect, news, jump)
        return sqrt(square)

    def _forecasts(self, timing):
        it = self.learned
        sigma = exp(it.mean) * sqrt(timing.weight * self.weekday * it.correction)
        band = exp(1.6449 * sqrt(it.y_variance))
        passing = it.rounding.passing(it.bounce, it.variance * it.correction)
        year = passing + timing.bars_per_year * (1 - passing)
        made = {"sigma": sigma, "sigma_lo": sigma / band, "sigma_hi": sigma * band}
        made["sigma_annual"] = sigma * sqrt(year)
        average_weight = timing.day_weight * timing.days_per_bar
        made["sigma_annual_adjusted"] = exp(it.mean) * sqrt(average_weight * it.correction * year)

        weights = np.maximum(it.weights - 1e-3, 0)
        weights /= weights.sum()
        heavy = weights @ [[m.c["heavy_losses"], m.c["heavy_gains"]] for m in it.models]
        knots = [1, *(2**n + 1 for n in range(max(self.horizons).bit_length() + 1))]
        at_knots = np.array([weights @ [m.forecast(h) for m in it.models] for h in knots])

        def weight(h):
            plain, day = timing.ahead[h]
            return plain + timing.day_weight * it.echo_gain() * it.due(timing.day, day)

        def variance(h):
            if h == 1:
                return weight(1) * at_knots[0, 0] * it.correction
            knot = max(k for k in knots if k < h)
            rate = np.interp((knot + 1 + h) / 2, knots, at_knots[:, 0]) * it.correction
            return variance(knot) + (weight(h) - weight(knot)) * rate * (1 - passing)

        for h in self.horizons:
            y_variance, skew = (np.interp(h, knots, at_knots[:, i]) for i in (1, 2))
            rounded = it.rounding.weight * it.rounding.later(h) * it.rounding.tick**2
            total = made[f"variance_h{h}"] = variance(h) + rounded
            per_bar = variance(h) / (passing + h * (1 - passing))
            made[f"volatility_annual_h{h}"] = sqrt(per_bar * year)
            for (side, sign), own in zip(SIDES.items(), heavy, strict=True):
                anchors = it.tails[side].anchors(h, y_variance, -sign * skew, own) * sqrt(total)
                if h == 1:
                    it.tails[side].published = anchors.copy()
                if side == "short" and not self.absolute:
                    anchors[2] += anchors[1] * 6 * min(sqrt(total / h), 0.025) / sqrt(h)
                if side == "long":
                    made[f"value_at_risk_h{h}"], made[f"expected_shortfall_h{h}"] = anchors[1:]
                for level in self.levels:
                    ending = f"h{h}_{side}_{100 * level:g}".replace(".", "_")
                    names = f"value_at_risk_{ending}", f"expected_shortfall_{ending}"
                    made |= zip(names, at_level(level, *anchors), strict=True)
        self.next_variance, self.next_risk = made["variance_h1"], made["value_at_risk_h1"]
        return {f"filter_{name}": value for name, value in made.items()}
