"""The manual's recipe for training with a discount, on seeded families of plants.

A family is a Gaussian plant of 3 states, whose A moves along one random direction. Its unit of time
is anywhere from 1e-3 to 1e3. The recipe is read from the manual, so that its very text is tried.
Each result is judged on 21 plants that span the family, beside `tune` on those same plants.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np

import lqgjax as lj

from .processes import ROOT

STATES, STARTS = 3, 8
# The entries of A move by about this share of their size, each way.
SPREAD = 0.15


def manual_blocks(count: int) -> dict:
    """What the first blocks of the manual's page on training define."""
    text, names = (ROOT / "docs" / "training.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)[:count]:
        exec(block, names)
    return names


def _families(count: int, signals: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(signals)
    A, change = rng.normal(size=(2, count, STATES, STATES)) / STATES**0.5
    B, C = rng.normal(size=(count, STATES, signals)), rng.normal(size=(count, signals, STATES))
    rate = 10 ** rng.uniform(-3, 3, count)
    return {"A": A, "change": SPREAD * change, "B": B, "C": C, "rate": rate}


def _plants(family: dict, places: jax.Array) -> lj.Plant:
    """The family's members at these places between -1 and 1."""
    rate, A = family["rate"], family["A"] + places[:, None, None] * family["change"]
    return lj.Plant(rate * A, rate * family["B"], family["C"], W=rate, V=1 / rate)


def _row(count: int, signals: int, recipe: dict) -> dict:
    def trained(family: dict, key: jax.Array) -> lj.Controller:
        def controller(numbers: jax.Array) -> lj.Controller:
            return recipe["as_controller"](numbers, STATES, family["rate"])

        def loss(numbers: jax.Array, key: jax.Array, discount: jax.Array) -> jax.Array:
            loop = _plants(family, recipe["draw_range"](key, -1, 1)), controller(numbers)
            return jnp.log(lj.cost(*loop, discount=discount, safeguards=False)).mean()

        starts = 2 * jax.random.normal(key, (STARTS, STATES + signals, STATES + signals))
        return jax.vmap(lambda x: controller(recipe["train"](loss, x, key, family["rate"])))(starts)

    train, families, outcomes = jax.jit(trained), _families(count, signals), []
    for seed in range(count):
        family = {name: values[seed] for name, values in families.items()}
        plants = _plants(family, np.linspace(-1, 1, 21))
        ours = lj.cost(plants, train(family, jax.random.key(seed))[:, None]).mean(1).min()
        tuned = lj.tune(plants, STATES, over="mean", throw=False)
        middle = lj.optimal_cost(_plants(family, np.zeros(1)), throw=False)[0]
        outcomes.append((ours, tuned.cost if tuned.ok else np.inf, middle))
    ours, tuned, middle = np.array(outcomes, float).T
    solved, both = np.isfinite(ours), np.isfinite(ours) & np.isfinite(tuned)
    return {
        "inputs and outputs": signals,
        "families": count,
        "stabilized": int(solved.sum()),
        "by tune": int(np.isfinite(tuned).sum()),
        "within 5% of tune": int((ours[both] <= 1.05 * tuned[both]).sum()),
        "median over tune": float(np.median(ours[both] / tuned[both])),
        "median optimum where stabilized": float(np.median(middle[solved])),
        "elsewhere": float(np.median(middle[~solved])) if not solved.all() else None,
    }


def run(quick: bool = False) -> list[dict]:
    """A row for families with one input and output, and a row for two."""
    recipe = manual_blocks(1)
    return [_row(5 if quick else 50, signals, recipe) for signals in (1, 2)]
