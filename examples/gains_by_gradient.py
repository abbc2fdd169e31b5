"""Tune the fixed gains of a bank of two filters by gradient, and compare with `symslds.tune`.

Run it with `python examples/gains_by_gradient.py`. It needs JAX.
"""

import jax
import scipy.optimize

import symslds as ss

STEPS = 30


def main():
    jax.config.update("jax_enable_x64", True)
    model = ss.SLDS(
        modes={"slow": {"A": 0.9}, "fast": {"A": 0.46}},
        Q=0.01,
        H=1,
        R=0.01,
        x0=1,
        P0=1,
        transition=[[0.9, 0.1], [0.3, 0.7]],
        parameters={"k1": 0.3, "k2": 0.3},
    )
    bank = ss.Switching(0.9, bank=[ss.Kalman("slow", gain="k1"), ss.Kalman("fast", gain="k2")])
    module = ss.generate(model, bank, "jax").load()

    def mean_mse(gains):
        return module.mse(STEPS, k1=gains[0], k2=gains[1])[1:].mean()

    cost = jax.jit(jax.value_and_grad(mean_mse))
    best = scipy.optimize.minimize(cost, [0.3, 0.3], jac=True, tol=1e-9)
    by_gradient = dict(zip(("k1", "k2"), best.x.tolist(), strict=True))
    by_search = ss.tune(model, ["k1", "k2"], bank, STEPS, progress=False).parameters
    for title, gains in (("jax.grad", by_gradient), ("tune", by_search)):
        print(f"{title:9} k1 = {gains['k1']:.4f}, k2 = {gains['k2']:.4f}")
    return by_gradient, by_search


if __name__ == "__main__":
    main()
