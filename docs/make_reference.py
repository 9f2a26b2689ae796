"""Writes docs/reference.md from the docstrings: make reference"""

import ast
import enum
import inspect
import itertools
import re
import typing
from pathlib import Path

import pflow_jax as pf
from pflow_jax.kinds import RESULT_KINDS, part_of_kind
from pflow_jax.powerflow.controls.control import Control
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import StudyResult

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# Reference

This page is made from the docstrings by `make reference`, so edit those.
[The Python page](api.md) has examples, and [the glossary](glossary.md) explains the terms.
"""
ABOUT_RESULTS = """These are the keys of `result.json`, and the attributes of a
[`pf.Result`](#pfresult). [The results page](results.md) says how to read and export them."""
SECTIONS = {
    "Cases": "load_case Grid OperatingPoint with_base write_matpower InputError",
    "Power flow": "solve solve_batch Newton Dc Solution Status sensitivities contingency_analysis",
    "Controls": "with_controls RemoteControl Statcom Svc TapChanger SwitchedShunt PhaseShifter",
    "Voltage stability": "nodal_margins loading_margin pv_curve Growth solvability",
    "Curtailment": "curtail_dc shed_dc curtail_ac restore limit_violation_pu",
    "Studies": "run load_study Study CustomInput Scenarios load_result Result Estimate",
    "Estimators": "Inputs Draw Events events_of estimate_risk probability Target Auto CrossEntropy "
    "MonteCarlo Proposal find_limit find_sensitivities lower_risk",
}
# These classes also have members for the package's own use. Any other shows all that have no underscore.
MEMBERS = {
    "Grid": "name base_mva bus gen branch dcline warnings controls gencost coordinates bus_ids n_bus n_gen "
    "n_branch gen_bus branch_from branch_to slack_buses bus_index has_bus to_frames",
    "Study": "source spec grid warnings hashes point with_inputs",
    "Scenarios": "grid inputs labels of nominal_draw state solve",
    "Inputs": "n_normal choice_probabilities group_sizes failure_rates of mode",
    "Events": "score inputs nominal of only raised",
    "Auto": "max_rounds init step",
    "CrossEntropy": "round_samples elite_fraction smoothing max_rounds init step",
    "Proposal": "nominal_weight of mix sample log_weight",
}
NOT_CALLED = "Grid OperatingPoint Solution Status Study Scenarios Result Inputs Events Proposal"


def signature(name, function):
    """The call without its types, which for arrays are long and say little."""
    full = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in full.parameters.values() if x.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def declared(cls):
    """Yield each name that the class's own body declares, with its docstring."""
    body = ast.parse(inspect.getsource(cls)).body[0].body
    for node, after in itertools.pairwise([*body, None]):
        below = isinstance(after, ast.Expr) and inspect.cleandoc(after.value.value)
        if isinstance(node, ast.FunctionDef):
            yield node.name, ast.get_docstring(node)
        elif isinstance(node, ast.AnnAssign) and "ClassVar" not in ast.unparse(node.annotation):
            yield node.target.id, below
        elif isinstance(node, ast.Assign) and issubclass(cls, enum.Enum):
            yield node.targets[0].id, below


def members(cls):
    """Return the docstring of each public member. A result's record links to its base instead."""
    own = [cls] if issubclass(cls, Record) else [x for x in cls.__mro__[::-1] if is_ours(x)]
    found = {name: doc for x in own for name, doc in declared(x) if not name.startswith("_")}
    if cls.__name__ in MEMBERS:
        found = {name: found[name] for name in MEMBERS[cls.__name__].split()}
    elif issubclass(cls, Control) or not is_public(cls):  # their methods are for the package
        found = {name: doc for name, doc in found.items() if not is_method(getattr(cls, name, None))}
    if missing := [name for name, doc in {"the class": cls.__doc__, **found}.items() if not doc]:
        raise ValueError(f"{cls.__module__}.{cls.__name__} needs a docstring for: {', '.join(missing)}")
    return found


def is_ours(cls):
    return inspect.isclass(cls) and cls.__module__.startswith("pflow_jax.") and cls not in (Record, Named)


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def is_public(thing):
    return thing.__name__ in pf.__all__ and getattr(pf, thing.__name__) is thing


def title(thing):
    if is_public(thing):
        return f"pf.{thing.__name__}"
    kind = re.fullmatch(r"pflow_jax\.kinds\.(\w+)\.result", thing.__module__)
    return f"{kind[1]}.{thing.__name__}" if kind else thing.__name__


def link(thing):
    return f"[`{title(thing)}`](#{title(thing).replace('.', '').lower()})"


def classes_in(hint):
    """Return the package's classes that a type mentions."""
    if typing.get_origin(hint):
        return [cls for part in typing.get_args(hint) for cls in classes_in(part)]
    return [hint] if is_ours(hint) else []


def type_name(hint):
    origin, parts = typing.get_origin(hint), list(map(type_name, typing.get_args(hint)))
    if origin is list:
        return f"list of {parts[0]}"
    if origin in (dict, Named):
        return f"mapping to {parts[-1]}"
    if origin:
        return " or ".join(parts)
    return link(hint) if is_ours(hint) else hint.__name__.replace("NoneType", "None")


def row(*cells):
    return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"


def described(thing, seen):
    """Yield the paragraphs on a function or a class, and then on the unlisted classes that it leads to."""
    seen.add(thing)
    yield f"### `{title(thing)}`"
    if is_public(thing) and thing.__name__ not in NOT_CALLED.split():
        yield f"`{signature(title(thing), thing)}`"
    yield inspect.cleandoc(thing.__doc__)
    if inspect.isclass(thing):
        leads = yield from described_members(thing)
    elif leads := classes_in(inspect.signature(thing).return_annotation):
        yield f"See {' and '.join(map(link, leads))} for what it returns."
    for cls in leads:
        if cls not in seen and not is_public(cls):
            yield from described(cls, seen)


def described_members(cls):
    is_record = issubclass(cls, Record) and not is_public(cls)
    bases = [base for base in cls.__bases__ if is_record and is_ours(base)]
    hints = {name: x for base in cls.__mro__[::-1] for name, x in inspect.get_annotations(base).items()}
    yield from (f"It extends {link(base)}." for base in bases)
    rows, methods, leads = [], [], list(bases)
    for name, doc in members(cls).items():
        member, hint = getattr(cls, name, None), hints.get(name)
        if is_method(member):
            methods.append(f"- `{signature(name, member)}`: {' '.join(doc.split())}")
        elif is_record:
            hint = hint or inspect.signature(member.fget).return_annotation
            rows.append(row(f"`{name}`", type_name(hint), doc))
            leads += classes_in(hint)
        else:
            own = classes_in(hint)
            rows.append(row(f"`{name}`", " ".join([doc, *(f"See {link(x)}." for x in own)])))
            leads += own
    header = ("Key", "Type", "Meaning") if is_record else ("Name", "Meaning")
    if rows:
        yield "\n".join([row(*header), "|---" * len(header) + "|", *rows])
    if methods:
        yield "\n".join(methods)
    return leads


def reference():
    if differing := set(" ".join(SECTIONS.values()).split()) ^ set(pf.__all__):
        raise ValueError(f"SECTIONS and pflow_jax.__all__ differ by: {', '.join(sorted(differing))}")
    sections = {name: [getattr(pf, x) for x in names.split()] for name, names in SECTIONS.items()}
    kinds = sorted(RESULT_KINDS, key=lambda kind: kind == "ranking")  # it extends reliability's
    sections["Results"] = [StudyResult, *(part_of_kind("result", kind).Result for kind in kinds)]
    contents = [
        row(f"[{x}](#{x.lower().replace(' ', '-')})", ", ".join(map(link, y))) for x, y in sections.items()
    ]
    parts, seen = [HEAD.strip(), "\n".join([row("Section", "Names"), "|---|---|", *contents])], set()
    for name, things in sections.items():
        parts += [f"## {name}", *[ABOUT_RESULTS] * (name == "Results")]
        parts += [paragraph for thing in things for paragraph in described(thing, seen)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
