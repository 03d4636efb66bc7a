"""Prints a price, a greek, a gradient and a fit, for `test_scale` to compare across devices.

Arguments: the CPU devices, and for several processes the coordinator, their count and this one's.
"""

import json
import sys

import jax

import jaxsv as sv

if __name__ == "__main__":
    sv.setup(devices=int(sys.argv[1]))
    if len(sys.argv) > 2:
        address, processes, number = sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
        jax.distributed.initialize(address, processes, number, coordinator_bind_address=address)
    model, market = sv.Heston(0.04, 2, 0.05, 0.6, -0.7), sv.Market(100, 0.03)
    call, method = sv.European(100, 1), sv.Mixed(5 * 2048, 4)
    risk = sv.greeks(model, call, market, method, order=1)
    gradient = jax.grad(lambda m: sv.price(m, call, market, method).value)(model)
    surface = sv.Surface.from_vols([90, 100, 110], 1, [0.22, 0.2, 0.19], market)
    fit = sv.calibrate(model, surface, method, fixed=["kappa", "theta", "xi"])
    xi = risk.parameters["xi"]
    numbers = (risk.price.value, risk.price.stderr, xi.value, gradient.xi, fit.model.rho, fit.rmse)
    print(json.dumps({"devices": jax.device_count(), "numbers": [float(x) for x in numbers]}))
