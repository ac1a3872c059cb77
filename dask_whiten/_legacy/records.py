"""The steps from the records of earlier releases to today's, on plain data.

A record is a dict of its fields, with its name under "record". Each step turns one into the next
release's, and never builds an object. So it stays right however the classes change.
"""

from typing import Any

import numpy as np

from .._base.records import retired

Plain = dict[str, Any]

_PARTS = ("trend", "calibration", "response", "blend", "scores")
_PARTS_OF_VERSION_2 = ("trend", "spread", "practice", "family")
_CANDIDATES_OF_VERSION_2 = (
    "kernel",
    "summary",
    "kernel, ordinary",
    "summary, ordinary",
    "baseline",
)
_STATION_STEP_OF_VERSION_3 = 3.0


def upgraded_parts(version: int, parts: list[Any]) -> list[Any]:
    """Upgrade what a store keeps of a model beside its training rows."""
    if version == 2:
        fields = _from_version_2(dict(zip(_PARTS_OF_VERSION_2, parts, strict=False)))
    else:
        fields = dict(zip(_PARTS, parts, strict=True))
    model = _from_version_3(fields)
    return [model[name] for name in _PARTS]


def _name_of(value: Any) -> str | None:
    return value.get("record") if isinstance(value, dict) else None


@retired("local kernel")
def _local_kernel(fields: Plain) -> Plain:
    optimism = fields.pop("flattery", 0.0)
    return {**fields, "record": "adaptive kernel", "optimism": optimism}


@retired("scored learner")
def _scored_learner(fields: Plain) -> Plain:
    response = fields.pop("family")
    return {**fields, "record": "learner of scores", "response": response}


@retired("learner of features")
def _learner_of_features(fields: Plain) -> Plain:
    """Unwrap a learner of scores, which used to be inside this record."""
    if _name_of(fields["learner"]) == "scored learner":
        return dict(fields["learner"])
    return {**fields, "record": "learner of raw features"}


@retired("model")
def _from_version_2(fields: Plain) -> Plain:
    """Split the results of cross-validation into a blend, a calibration and a response."""
    trend, practice = fields["trend"], fields.get("practice")
    if type(trend) is tuple:
        trend = {"record": "linear trends of fields", "trends": trend}
    model = {"record": "fitted model", "training": fields.get("training"), "trend": trend}
    if practice is None:
        # The error variance was scale * (v + shift).
        spread = fields["spread"]
        shares = np.array([[1.0, 0.0, spread.get("shift", 0.0)]])
        return model | {
            "calibration": {"record": "calibration", "scale": spread["scale"], "shares": shares},
            "response": fields.get("family") or {"record": "normal"},
            "blend": {"record": "blend"},
            "scores": None,
        }
    is_used = practice["weights"].sum(axis=0) > 0
    names = [name for name, used in zip(_CANDIDATES_OF_VERSION_2, is_used, strict=True) if used]
    needs_baseline = not {*names} <= {"kernel", "summary"}
    return model | {
        "calibration": {
            "record": "calibration",
            "scale": practice["scale"],
            "shares": practice["mixture"],
            "gaps": practice["gaps"],
            "coef": practice["coef"],
        },
        "response": {"record": "normal", "quantiles": practice["quantiles"]},
        "blend": {
            "record": "blend",
            "candidates": tuple(names),
            "weights": practice["weights"][:, is_used],
            "gaps": practice["gaps"],
            "baseline": practice["plain"] if needs_baseline else None,
        },
        "scores": practice["scores"],
    }


@retired("fitted model")
def _from_version_3(fields: Plain) -> Plain:
    """Move context's baseline and stations into the blend, and give a linear trend its variance."""
    model = {**fields, "record": "model with one baseline"}
    trend = dict(fields["trend"])
    if _name_of(trend) == "learner of context":
        model["blend"] = {**fields["blend"], "station_step": _STATION_STEP_OF_VERSION_3}
        if (plain := trend.pop("plain")) is not None:
            shared = {name: trend[name] for name in ("response", "loss") if name in trend}
            baseline = {"record": "learner of features and place", "framed": plain, **shared}
            model["blend"]["baseline"] = baseline
        trend["framed"] = trend.pop("of_context")
        trend["record"] = "learner with context"
    # Where none was kept, it was the errors' own, and the root of a latent field was absolute.
    is_normal = _name_of(fields["response"]) == "normal"
    variance = fields["calibration"]["scale"] if is_normal else 1.0
    if _name_of(trend) == "linear trends of fields":
        trend["trends"] = tuple(_with_variance(each, variance) for each in trend["trends"])
    elif _name_of(trend) == "linear trend":
        trend = _with_variance(trend, variance)
    return {**model, "trend": trend}


def _with_variance(trend: Plain, variance: Any) -> Plain:
    return trend if trend.get("variance") is not None else {**trend, "variance": variance}
