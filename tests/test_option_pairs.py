"""Every option does something or says that it does not, and every pair of options works or is refused by name."""

import re
import warnings
from itertools import combinations

import numpy as np
import pytest
from trials import COMPANIONS, ESTIMATORS, call, formulas, least, study, trials

import quantbook as qb
from quantbook.errors import Arg, Message

CASES = [(name, formula) for name, each in ESTIMATORS.items() for formula in formulas(each)]


def named_in(problem):
    return {part.name for part in Message(problem).parts if isinstance(part, Arg)}


def together(estimator, *chosen):
    """The options `chosen`, with whatever else they need to be of use."""
    companions = {key: value for name, _ in chosen for key, value in COMPANIONS.get(name, {}).items()}
    return {key: value for key, value in companions.items() if key in estimator.options} | dict(chosen)


def suited(formula, options):
    """A model for counts gets a count as its outcome."""
    return "count" + formula.removeprefix("y").removeprefix("count") if options.get("model") == "poisson" else formula


def attempt(estimator, formula, options, data=None):
    """The result or the refusal, and the options that a warning says have no effect."""
    with warnings.catch_warnings(record=True, action="always", category=qb.QuantbookWarning) as caught:
        try:
            result = call(estimator, suited(formula, options), data, **options)
        except qb.InputError as refusal:
            return refusal, set()
    idle = [Message(each.message) for each in caught if re.search("has no effect(?! on what)", str(each.message))]
    return result, {message.parts[0].name for message in idle}


def is_refused(estimator, formula, options):
    """By a rule; or by a check of the values, as equal weights or an unused model allow an exact band, and a
    contrast of one quantile allows any method."""
    broken = estimator.broken(least(estimator) | options | {"formula": "~" in formula})
    is_modelled = options.get("model") == "poisson" and estimator.result is qb.Bands
    is_inexact = options.get("bootstrap") == "exact" and ("weights" in options or is_modelled)
    is_single = options.get("calibrate") or options.get("method") in ("fixed-smoothing", "hall-sheather", "bofinger")
    return is_inexact or (is_single and "contrast" in options) or any(not rule.idle for rule in broken)


def covering(estimator, formula, every, pairs):
    """A few calls that between them hold all the `pairs` of places in `every`, each with as many as the rules allow."""
    left = set(pairs)
    while left:
        chosen = list(min(left))
        for _ in every:
            gains = {
                k: sum(tuple(sorted((k, j))) in left for j in chosen) for k in range(len(every)) if k not in chosen
            }
            for k in sorted((k for k in gains if gains[k]), key=gains.get, reverse=True):
                options = together(estimator, *(every[j] for j in [*chosen, k]))
                keeps_all = all(options[name] is value for name, value in (every[j] for j in chosen))
                if keeps_all and not is_refused(estimator, formula, options):
                    chosen.append(k)
                    break
            else:
                break
        left -= set(combinations(sorted(chosen), 2))
        yield together(estimator, *(every[k] for k in chosen))


@pytest.mark.parametrize("name, formula", CASES)
def test_every_pair_works_or_is_refused_by_name(name, formula):
    estimator, every, allowed, faults = ESTIMATORS[name], trials(ESTIMATORS[name]), [], []
    for j, k in combinations(range(len(every)), 2):
        options = together(estimator, every[j], every[k])
        if every[j][0] == every[k][0]:
            continue
        if not is_refused(estimator, formula, options):
            allowed.append((j, k))
        elif not isinstance(found := attempt(estimator, formula, options)[0], qb.InputError):
            faults.append((options, "was not refused"))
        elif not named_in(found) & set(options):
            faults.append((options, f"is not named in: {found}"))
    for options in covering(estimator, formula, every, allowed):
        result, _ = attempt(estimator, formula, options)
        if isinstance(result, qb.InputError) or not len(result.tidy()):
            faults.append((options, f"has no rule for: {result}"))
    assert allowed and not faults, "\n".join(map(str, faults))


def may_change_nothing(option):
    """Some options say how a call is run, or what to do about a trouble that this study does not have.

    And where the default leaves the library to choose, one of the values is its choice. So is about this range, for
    the bounds, whose own test follows.
    """
    is_left_open = option.kind in ("choice", "range") and option.default in (None, "auto")
    is_the_only_one = option.name in {"before", "after", "cohort"}  # the study has two periods, and one cohort
    return is_left_open or is_the_only_one or option.name in {"n_jobs", "progress", "overlap", "shape", "support"}


def everything(result):
    return repr(result), result.tidy().to_csv()


@pytest.mark.parametrize("name, formula", CASES)
def test_an_option_changes_the_result_unless_a_warning_says_that_it_has_no_effect(name, formula):
    estimator, faults = ESTIMATORS[name], []
    for option, value in trials(estimator):
        if least(estimator).get(option) == value:  # no call goes without it
            continue
        options = together(estimator, (option, value))
        result, idle = attempt(estimator, formula, options)
        without, _ = attempt(
            estimator, suited(formula, options), {key: each for key, each in options.items() if key != option}
        )
        if not isinstance(result, qb.InputError) and not isinstance(without, qb.InputError):
            changed = everything(result) != everything(without)
            if changed == (option in idle) and (changed or not may_change_nothing(estimator.options[option])):
                faults.append((option, value, "changed it despite a warning" if changed else "did nothing, silently"))
    assert not faults, "\n".join(map(str, faults))


def test_a_wider_range_widens_the_limits_of_bounds_or_a_warning_says_why_not():
    bounds, wide = ESTIMATORS["effect_bounds"], {"prob_range": (0.05, 0.95)}
    usual, wider = (attempt(bounds, "y", {"draws": 300} | each)[0].tidy() for each in ({}, wide))
    assert (wider.upper - wider.lower).sum() > (usual.upper - usual.lower).sum()
    with pytest.warns(qb.QuantbookWarning, match="prob_range has no effect on what the limits cover"):
        call(bounds, "y ~ union", **wide)


@pytest.mark.parametrize("name, formula", [case for case in CASES if case[0] != "plan"])  # which estimates nothing
def test_no_option_makes_an_estimate_depend_on_the_order_of_the_rows(name, formula):
    estimator, shuffled, faults = ESTIMATORS[name], study().sample(frac=1, random_state=0), []
    for trial in trials(estimator):
        options = together(estimator, trial)
        results = [attempt(estimator, formula, options, data)[0] for data in (None, shuffled)]
        if isinstance(results[0], qb.InputError):
            continue
        one, other = (result.tidy().filter(["estimate", "lower_bound", "upper_bound"]) for result in results)
        if options.get("adjust") == "doubly-robust":  # its folds are dealt by position, as another seed would deal them
            limits = results[0].tidy()
            agree = other.estimate.between(limits.lower, limits.upper).all()
        else:
            agree = np.allclose(one, other, rtol=1e-5, atol=1e-7, equal_nan=True)
        if not agree:
            faults.append((trial, (one - other).abs().max().max()))
    assert not faults, "\n".join(map(str, faults))


@pytest.mark.parametrize(
    "options",
    [{"model": "probit"}, {"model": "censored-quantile", "censor": 1}, {"refit": "exact"}, {"population": "treated"}],
)
def test_an_option_of_the_model_warns_without_covariates(options):
    assert attempt(ESTIMATORS["quantile_effects"], "y", options)[1] == set(options)
    assert attempt(ESTIMATORS["quantile_effects"], "y ~ x", options)[1] == set()
