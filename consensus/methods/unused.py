"""Notes on settings that a method does not heed."""

from __future__ import annotations

from consensus.methods.base import Method
from consensus.methods.spec import hidden_settings, settings_of
from consensus.methods.traits import traits_of

MEANINGS = {
    "gamma": "the modulus of strong convexity, for the accelerated methods",
    "beta": "the Lipschitz constant of the gradient of h",
    "metric": "the metric of the methods that adapt to curvature",
}


def unused_settings(method: Method) -> dict[str, str]:
    """Return a note for each setting that was given and that the method's set-up did not read."""
    traits = traits_of(method)
    problem = method.problem
    read = vars(problem).keys() | vars(problem.posed).keys()
    heeded = {
        "gamma": "modulus" in read,
        "beta": "h_lipschitz" in read and problem.h is not None,
        "metric": traits.has_metric,
    }
    notes = {
        name: f"{method.name}'s attribute {name} is overwritten by the {name} that every method is given: "
        "rename the setting"
        for name in hidden_settings(type(method))
    }
    own = ["tau", *["lam"] * traits.has_lam, *settings_of(type(method))]
    for name, meaning in MEANINGS.items():
        if getattr(problem, name) is not None and not heeded[name]:
            meant = traits.paper_names.get(name)
            cure = f"For its paper's {name}, set {meant}" if meant else f"Its settings are {', '.join(own)}"
            notes[name] = f"{name} has no effect on {method.name}: it is {meaning}. {cure}"
    return notes
