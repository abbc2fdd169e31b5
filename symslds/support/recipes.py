"""Point from a word that a model file does not know to the recipe for what it likely means."""

import re

# The heading of each recipe, and a pattern for the words that people write for it.
RECIPES = {
    "A control input": r"control|input|command",
    "An IMU, a gyro or odometry": r"\bimu\b|gyro|odometr|inertial|\bins\b|complementary",
    "A late sensor": r"latency|\blate\b|delay|out of sequence|oosm",
    "Irregular samples": r"jitter|irregular|time ?stamp|\btimes\b",
    "Coloured noise": r"colou?r|correlation time|gauss markov|autocorr",
    "An unmodelled bias": r"bias|consider|schmidt",
    "Which sensor to improve": r"budget",
    "NIS and NEES": r"\bnis\b|\bnees\b|consisten",
    "Smoothing": r"smooth|\brts\b|predictor",
    "Matrices from statsmodels or pykalman": r"statsmodels|pykalman|design|selection|"
    r"(transition|observation|state|obs) (matri|cov)",
    "What is out of reach": r"feedback|\blq[gr]\b|\bgat(e|ing)|outlier|adaptive|nonlinear|"
    r"\b[eu]kf\b|extended|unscented|particle",
}


def recipe_hint(name: object) -> str:
    """The end of a refusal of this key, kind or module; empty if there is no recipe for it."""
    words = re.sub(r"[\W_]+", " ", str(name)[:200].lower())
    found = (heading for heading, pattern in RECIPES.items() if re.search(pattern, words))
    return next((f'. See "{heading}" in docs/recipes.md' for heading in found), "")


def foreign_object(value: object) -> str:
    """Its class, and the library that it is from, for the end of a refusal."""
    library, name = type(value).__module__.partition(".")[0], type(value).__name__
    return name if library == "builtins" else f"{library}'s {name}{recipe_hint(library)}"
