"""Prices that the tests hold the library to, grouped by where they come from.

A tolerance is absolute, and stands for the uncertainty of the figure itself: its rounding, or the
error of the method that gave it. A test adds its own standard errors.
"""

from typing import Any, NamedTuple

from multiscale_cases import ASIAN_MARKET, CALL, CALL_MARKET, asian_model, european_model

import jaxsv as sv


class Reference(NamedTuple):
    name: str
    model: Any
    contract: Any
    market: sv.Market
    value: float
    tolerance: float
    quantity: str = "price"

    @property
    def inputs(self):
        """The first three arguments of `sv.price`."""
        return self.model, self.contract, self.market


def vanillas(prefix, model, market, maturity, tolerance, *, calls, puts=None):
    """Calls and puts of one maturity, each given as {strike: price}."""
    for kind, prices in (("call", calls), ("put", puts or {})):
        for strike, value in prices.items():
            contract = sv.European(strike, maturity, kind)
            yield Reference(f"{prefix}-{kind}-{strike}", model, contract, market, value, tolerance)


def calls_by_strike(prefix, model, market, maturity, tolerance, prices):
    """Calls of one maturity, given as {strike: price}."""
    for strike, value in prices.items():
        contract = sv.European(strike, maturity)
        yield Reference(f"{prefix}-K{strike}", model, contract, market, value, tolerance)


def lewis():
    """Alan Lewis's high-precision Heston prices.

    He posted them in thread 90957 of the Wilmott forum, and in 2019 on financepress.com.
    """
    market = sv.Market(100, 0.01, 0.02)
    model = sv.Heston(0.04, 4, 0.25, 1, -0.5)
    calls = {
        80: 26.774758743998856,
        90: 20.93334900059671,
        110: 12.132211516709845,
        120: 9.024913483457835,
    }
    puts = {80: 7.958878113256768, 100: 17.05527096127011, 110: 23.0178258984428}
    yield from vanillas("lewis-T1", model, market, 1, 1e-11, calls=calls, puts=puts)

    model = sv.Heston(0.01, 4, 0.25, 1, -0.5)
    calls = {105: 2.5274478231947e-06, 110: 1.29932760052624e-13}
    puts = {95: 0.000461954855653851, 100: 0.477781171629504}
    yield from vanillas("lewis-T0.01", model, market, 0.01, 1e-12, calls=calls, puts=puts)


def heston_papers():
    """Heston calls on a spot of 100, from papers on simulation and on transforms."""

    def table(prefix, parameters, maturity, tolerance, calls, rate=0.0):
        model, market = sv.Heston(*parameters), sv.Market(100, rate)
        return vanillas(prefix, model, market, maturity, tolerance, calls=calls)

    # Andersen (2008), tables 2 and 3. Van Haastrecht and Pelsser (2010) use both cases, and Lord
    # et al. (2010) and Tse and Wan (2013) the first.
    calls = {60: 44.32997507, 100: 13.08467014, 140: 0.29577444}
    yield from table("andersen-I", (0.04, 0.5, 0.04, 1, -0.9), 10, 1e-8, calls)
    yield from table(
        "andersen-II", (0.04, 0.3, 0.04, 0.9, -0.5), 15, 1e-3, {100: 16.649, 140: 5.138}
    )
    # Case II of Van Haastrecht and Pelsser (2010), tables 2 and 4.
    calls = {100: 33.597, 140: 18.157}
    yield from table("andersen-III-r5pct", (0.09, 1, 0.09, 1, -0.3), 5, 1e-3, calls, rate=0.05)
    # Broadie and Kaya (2006), tables 2 and 5; also in Lord et al. (2010) and Tse and Wan (2013).
    calls = {100: 34.99975835}
    yield from table("broadie-kaya-2", (0.09, 2, 0.09, 1, -0.3), 5, 1e-8, calls, rate=0.05)
    # Smith (2007), which is the sixth case of Tse and Wan (2013).
    parameters = (0.0194, 1.0407, 0.0586, 0.5196, -0.6747)
    yield from table("smith2007", parameters, 4, 1e-7, {100: 15.1679067})
    # The first set of BENCHOP-SLV: von Sydow et al. (2018), table A3 and figure 3.
    calls = {80: 22.81182911943896, 100: 9.04665011922096}
    yield from table("benchop-heston", (0.114, 2.58, 0.043, 1, -0.36), 1, 1e-4, calls)
    # Ball and Roma (1994), tables 1A and 1B.
    calls = {90: 13.935, 100: 8.359, 120: 2.487}
    yield from table("ball-roma-1A", (0.09, 4, 0.09, 0.4, 0), 0.5, 1e-3, calls)
    calls = {80: 22.192, 100: 9.726, 110: 5.992}
    yield from table("ball-roma-1B", (0.1225, 8, 0.1225, 0.8, 0), 0.5, 1e-3, calls)
    # Fang and Oosterlee (2008), tables 4 and 5.
    parameters = (0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
    yield from table("fang-oosterlee-T1", parameters, 1, 3e-8, {100: 5.78515545})
    yield from table("fang-oosterlee-T10", parameters, 10, 1e-9, {100: 22.318945791})


def quantlib_tests():
    """Heston prices that QuantLib's own tests pin."""
    model, market = sv.Heston(0.1, 4, 0.22, 1.8, -0.75), sv.Market(100, 0.15, 0.07)
    calls, puts = {120: 9.364410588426075, 250: 0.01036797658132471}, {10: 0.01032681906278383}
    yield from vanillas("ql-cos", model, market, 1, 1e-9, calls=calls, puts=puts)

    # The moneyness is log(spot/strike) in units of 0.1 √2.
    model, market = sv.Heston(0.0225, 0.1, 0.01, 2, 0.5), sv.Market(1)
    for moneyness, strike, kind, value in [
        (-15, 8.342144716476795, "call", 0.0074676425640918),
        (-5, 2.028114981647472, "call", 0.010479611906112223),
        (0, 1.0, "put", 0.023590088942038945),
        (10, 0.24311673443421425, "put", 0.0005490310253748906),
        (15, 0.11987325010376206, "put", 0.0001657118753134695),
    ]:
        contract = sv.European(strike, 2, kind)
        yield Reference(f"ql-extreme-xi-m{moneyness}", model, contract, market, value, 1e-8)

    # Nearly Black-Scholes. A knock-out pays its rebate at the hit, and a knock-in at expiry.
    model, market = sv.Heston(0.0625, 1, 0.0625, 0.001, 0), sv.Market(100, 0.08, 0.04)
    for knock, value in {"out": 9.0246, "in": 7.7627}.items():
        contract = sv.Barrier(90, 0.5, lower=95, knock=knock, rebate=3)
        yield Reference(
            f"ql-heston-bs-limit-down-and-{knock}", model, contract, market, value, 1e-3
        )


def haug():
    """Double knock-outs: The Complete Guide to Option Pricing Formulas, 2nd ed., from page 156."""
    for (lower, upper), prices in {
        (50, 150): {0.15: 6.9853, 0.25: 7.9336},
        (60, 140): {0.15: 6.8082, 0.25: 6.3383},
        (70, 130): {0.15: 5.9697, 0.25: 4.0004},
        (80, 120): {0.15: 3.5805, 0.25: 1.5098},
        (90, 110): {0.15: 0.5537, 0.25: 0.0441},
    }.items():
        contract = sv.Barrier(100, 0.5, lower=lower, upper=upper)
        for vol, value in prices.items():
            name = f"haug-dko-{lower}-{upper}-vol{vol}"
            yield Reference(name, sv.BlackScholes(vol), contract, sv.Market(100, 0.1), value, 1e-4)


def heston_barriers():
    """Knock-outs by finite differences in the spot and the variance. None is published."""

    def case(name, parameters, contract, rate, value, tolerance):
        model, market = sv.Heston(*parameters), sv.Market(100, rate)
        return Reference(f"barrier-{name}", model, contract, market, value, tolerance)

    # Extrapolated from the grids of QuantLib 1.44, and confirmed by a separate simulation.
    contract = sv.Barrier(90, 0.5, "put", lower=70)
    yield case("paper", (0.36, 5, 0.36, 0.2, -0.5), contract, 0.05, 0.5582, 0.001)
    contract = sv.Barrier(95, 0.5, lower=80, upper=125)
    yield case("double", (0.06, 3, 0.05, 0.5, -0.4), contract, 0.02, 5.964, 0.005)
    # QuantLib 1.44, on grids fine enough that the figure no longer moves.
    contract = sv.Barrier(100, 1, lower=85)
    yield case("index", (0.04, 2, 0.05, 0.6, -0.7), contract, 0.03, 8.4087, 0.001)
    # Our own figure, on which heston_pde.py and MixedPDE agree. QuantLib 1.44 extrapolates to
    # 9.1535.
    contract = sv.Barrier(100, 1, upper=135)
    yield case("up", (0.04, 2.5, 0.04, 0.66, -0.8), contract, 0.05, 9.155, 0.002)


def kim_wee():
    """Continuous geometric averages under Heston: Quantitative Finance 14(10), tables 1 and 4."""
    models = {1: sv.Heston(0.09, 1.15, 0.348, 0.39, -0.64), 4: sv.Heston(0.09, 2, 0.09, 1, -0.3)}
    for (table, maturity), prices in {
        (1, 0.2): {90: 10.6571, 95: 6.5871, 105: 1.4552, 110: 0.4724},
        (1, 1.5): {95: 13.7625, 100: 11.3374, 110: 7.4122},
        (1, 3): {90: 20.5102, 100: 16.2895, 105: 14.4531},
        (4, 0.2): {90: 10.6425, 95: 6.4362, 105: 1.1936, 110: 0.3609},
        (4, 1.5): {95: 11.6707, 100: 8.7767, 110: 4.5118},
        (4, 3): {90: 18.1219, 100: 12.5707, 105: 10.2539},
    }.items():
        for strike, value in prices.items():
            name = f"kim-wee-t{table}-T{maturity}-K{strike}"
            contract = sv.Asian(strike, maturity, average="geometric")
            yield Reference(name, models[table], contract, sv.Market(100, 0.05), value, 2e-4)


def zeng_kwok():
    """Ten years of monthly arithmetic fixings: Zeng and Kwok (2013), table 4.

    They take the model from Albrecher, Mayer and Schoutens (2008).
    """
    model, market = sv.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711), sv.Market(100, 0.03)
    months = [round(month / 12, 12) for month in range(1, 121)]
    for strike, value in {60: 42.599, 80: 29.3698, 120: 10.0565, 140: 4.9609}.items():
        contract = sv.Asian(strike, 10, fixings=months)
        yield Reference(f"zeng-kwok-K{strike}", model, contract, market, value, 0.03)


def linetsky():
    """Continuous arithmetic averages, as QuantLib's tests have them.

    They are usually attributed to Linetsky (2004).
    """
    for number, vol, spot, rate, maturity, value in [
        (1, 0.5, 1.9, 0.05, 1, 0.193174),
        (2, 0.5, 2.0, 0.05, 1, 0.246416),
        (4, 0.1, 2.0, 0.02, 1, 0.055986),
        (5, 0.3, 2.0, 0.18, 1, 0.218388),
        (7, 0.5, 2.0, 0.05, 2, 0.350095),
    ]:
        inputs = sv.BlackScholes(vol), sv.Asian(2, maturity), sv.Market(spot, rate)
        yield Reference(f"bs-continuous-asian-{number}", *inputs, value, 1e-6)


def bates():
    """The example with jumps in Broadie and Kaya (2006)."""
    jumps = {"jump_intensity": 0.11, "jump_mean": -0.1390833715098849, "jump_std": 0.15}
    model, market = sv.Bates(0.008836, 3.99, 0.014, 0.27, -0.79, **jumps), sv.Market(100, 0.0319)
    yield Reference("broadie-kaya-svj", model, sv.European(100, 5), market, 20.1642, 1e-4)


def schobel_zhu():
    """Calls under an Ornstein-Uhlenbeck volatility."""
    # Li and Wu (2019), tables 2 and 3. The first two are also in tables 1 and 2 of Choi (2025).
    for number, parameters, maturity, prices in [
        (1, (0.2, 4, 0.2, 0.1, -0.7), 1, {100: 13.21492}),
        (2, (0.2, 4, 0.2, 0.1, -0.7), 5, {100: 40.797689}),
        (4, (0.25, 8, 0.25, 0.3, -0.6), 1, {90: 21.418717, 100: 15.16797}),
    ]:
        model, market = sv.SchobelZhu(*parameters), sv.Market(100, 0.09531)
        yield from calls_by_strike(f"schobel-zhu-{number}", model, market, maturity, 1e-4, prices)

    # Schöbel and Zhu (1999).
    for number, sigma0, theta, rho, prices in [
        (5, 0.2, 0.2, 0, {90: 15.155, 100: 8.176, 120: 1.42}),  # table 1A
        (6, 0.2, 0.1, 0, {90: 14.515, 110: 2.254, 120: 0.542}),  # 1B
        (7, 0.2, 0.3, 0, {100: 9.687, 110: 5.279}),  # 1C
        (8, 0.15, 0, 0.5, {90: 14.189, 100: 5.141, 120: 0.075}),  # 2E
        (9, 0.15, 0, 0, {90: 14.2, 110: 0.645, 120: 0.03}),  # 2D and 2F
        (10, 0.15, 0, -0.5, {100: 5.372, 110: 0.504}),  # 2G
    ]:
        model, market = sv.SchobelZhu(sigma0, 4, theta, 0.1, rho), sv.Market(100, 0.0953)
        yield from calls_by_strike(f"schobel-zhu-{number}", model, market, 0.5, 1e-3, prices)


def three_halves():
    """Calls under the 3/2 model."""
    # Baldeaux (2012), equation 4.2.
    model = sv.ThreeHalves(1, 2, 1.5, 0.2, -0.5)
    yield Reference("baldeaux-32", model, sv.European(1, 1), sv.Market(1, 0.05), 0.443059, 1e-6)

    # The second and fifth sets of Kouarfate, Kouritzin and MacKay (2021).
    for number, kappa, xi, prices in [
        (2, 22.84, 8.56, {95: 10.364, 105: 4.938}),
        (5, 20.48, 3.2, {95: 11.724, 105: 6.71}),
    ]:
        model, market = sv.ThreeHalves(0.06, kappa, 0.218, xi, -0.99), sv.Market(100)
        yield from calls_by_strike(f"kouarfate-set{number}", model, market, 0.5, 0.002, prices)


def mccrickerd_pakkanen():
    """Implied volatilities: "Turbocharging Monte Carlo pricing for the rough Bergomi model".

    They are from table 2, which goes by the log of the strike.
    """
    for rho, log_strike, strike, kind, vol in [
        (-0.9, -0.1787, 0.8363567687953829, "put", 0.2961),
        (-0.9, 0, 1.0, "call", 0.2061),
        (0, -0.1475, 0.8628624383213754, "put", 0.2417),
        (0, 0, 1.0, "call", 0.2173),
    ]:
        name = f"mccrickerd-pakkanen-rho{rho}-k{log_strike}"
        model, contract = sv.RoughBergomi(0.055225, 1.9, 0.07, rho), sv.European(strike, 0.25, kind)
        yield Reference(name, model, contract, sv.Market(1), vol, 0.002, "implied_vol")


def multiscale():
    """Fouque's cases, simulated on 1.6 million paths of 2,000 exact Ornstein-Uhlenbeck steps.

    These are not the published figures. Each tolerance is some four standard errors.
    """
    for alpha, delta, value, tolerance in [
        (100, 0.01, 10.847, 0.01),
        (50, 0.05, 10.953, 0.012),
        (20, 0.1, 11.056, 0.012),
        (5, 1, 12.143, 0.02),
    ]:
        inputs = european_model(alpha, delta), CALL, CALL_MARKET
        yield Reference(f"multiscale-call-{alpha}", *inputs, value, tolerance)

    for average, alpha, delta, value, tolerance in [
        ("geometric", 100, 0.05, 6.96, 0.05),
        ("geometric", 75, 0.1, 6.97, 0.05),
        ("geometric", 50, 0.5, 7.35, 0.06),
        ("geometric", 25, 1, 7.48, 0.07),
        ("arithmetic", 100, 0.05, 7.82, 0.05),
        ("arithmetic", 75, 0.1, 7.87, 0.05),
        ("arithmetic", 50, 0.5, 8.68, 0.05),
        ("arithmetic", 25, 1, 9.15, 0.06),
    ]:
        inputs = asian_model(alpha, delta), sv.Asian(110, 1, average=average), ASIAN_MARKET
        yield Reference(f"multiscale-{average}-{alpha}", *inputs, value, tolerance)


REFERENCES = [
    *lewis(),
    *heston_papers(),
    *quantlib_tests(),
    *haug(),
    *heston_barriers(),
    *kim_wee(),
    *zeng_kwok(),
    *linetsky(),
    *bates(),
    *schobel_zhu(),
    *three_halves(),
    *mccrickerd_pakkanen(),
    *multiscale(),
]
