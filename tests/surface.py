"""The public surface of the oocpi that is imported, as plain data. Run it to print the record of a release."""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import numpy as np
import typer

import oocpi
from oocpi.cli.commands import app


def parameters(function):
    found = {}
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if not name.startswith("_") and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            default = "required" if parameter.default is parameter.empty else parameter.default
            position = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
            found[name] = f"{position}: {getattr(default, '__name__', default)}"
    return found


def described(thing):
    if inspect.isfunction(thing):
        return parameters(thing)
    if not inspect.isclass(thing):
        return {}
    own = [base for base in thing.__mro__ if base.__module__.startswith("oocpi")]
    names = {name for base in own for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
    members = {name: described(getattr(thing, name, None)) for name in sorted(names) if not name.startswith("_")}
    public = [name for name in oocpi.__all__ if getattr(oocpi, name) in thing.__mro__]
    bases = {name: {} for name in (*public, *(base.__name__ for base in thing.__mro__ if issubclass(base, Exception)))}
    return members | {"(bases)": bases}


def flags(command):
    return {
        spelling: str(getattr(parameter.default, "value", parameter.default))
        for parameter in command.params
        for spelling in (*parameter.opts, *parameter.secondary_opts)
    }


def json_keys():
    with tempfile.TemporaryDirectory() as folder, oocpi.convert(np.eye(3), Path(folder, "a.h5")) as matrix:
        result = oocpi.solve(matrix)
        reports = {"info": matrix.info(), "solve": result.to_dict(), "plan": result.plan.to_dict()}
    if hasattr(oocpi, "pca"):
        model = oocpi.pca(np.eye(3), k=1)
        results = {"svd": oocpi.svd(np.eye(3), k=1), "pca": model, "project": oocpi.project(model, np.eye(3))}
        reports |= {name: found.to_dict() for name, found in results.items()}
    return {name: {key: {} for key in report} for name, report in (reports | {"memory": result.plan.memory}).items()}


def surface():
    return {
        "oocpi": {name: described(getattr(oocpi, name)) for name in oocpi.__all__},
        "oocpi.analysis": {name: described(getattr(oocpi.analysis, name)) for name in oocpi.analysis.__all__},
        "commands": {name: flags(command) for name, command in typer.main.get_command(app).commands.items()},
        "json": json_keys(),
    }


def promises(tree, path=""):
    """A line for each thing that a program may rely on."""
    if not isinstance(tree, dict):
        return [f"{path} = {tree}"]
    return [line for name, branch in tree.items() for line in promises(branch, f"{path} {name}".strip())] or [path]


if __name__ == "__main__":
    print(json.dumps(promises(surface()), indent=0))
