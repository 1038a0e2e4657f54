"""From what a user typed to a policy: a name with options, an agent's folder, or module:Name."""

import hashlib
import importlib
import importlib.util
import inspect
import json
import sys
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, cast

import mcsched_agents
import mcsched_baselines
import mcsched_env
from mcsched_agents._store import StoredAgent, read_agent
from mcsched_baselines._catalogue import ALIASES
from mcsched_env import Scenario
from mcsched_env._checks import MissingExtra, canonical, unknown


@dataclass(frozen=True)
class Classical:
    label: str
    name: str
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def identity(self) -> str:
        return self.label

    def make(self, scenario: Scenario) -> Any:
        return mcsched_baselines.make_policy(self.name, scenario, **self.options)


@dataclass(frozen=True)
class Learned:
    """Holds the weights themselves, so that a worker needs no shared disk."""

    label: str
    agent: StoredAgent

    @property
    def identity(self) -> str:
        return f"{self.agent.algorithm} {self.agent.sha256}"

    def make(self, scenario: Scenario) -> Any:
        return self.agent.policy(scenario)


@dataclass(frozen=True)
class Custom:
    label: str
    module: str
    attribute: str
    identity: str  # its name, and a digest of its source file

    def make(self, scenario: Scenario) -> Any:
        found, identity = _find(self.module, self.attribute)
        if identity != self.identity:
            raise ValueError(
                f"{self.module} has changed, or differs on this worker; restart the workers with "
                "the same file"
            )
        if not isinstance(found, type | FunctionType):
            return found
        parameters = inspect.signature(found, follow_wrapped=False).parameters
        factory = cast(Any, found)
        if "scenario" in parameters:
            return factory(scenario=scenario)
        if not inspect.isclass(found):
            return found
        needs_one = any(
            p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters.values()
        )
        return factory(scenario) if needs_one else factory()


Choice = Classical | Learned | Custom


def choose_policy(text: str, folder: Path = Path()) -> Choice:
    """Paths are relative to `folder`."""
    name, *options = text.split(":")
    name = ALIASES.get(canonical(name), canonical(name))
    if name in mcsched_baselines.policy_names() and all("=" in option for option in options):
        pairs = sorted(
            (canonical(key), value.strip().lower())
            for key, value in (o.split("=", 1) for o in options)
        )
        label = ":".join([name, *(f"{key}={value}" for key, value in pairs)])
        return Classical(label, name, {key: _value(value) for key, value in pairs})
    if canonical(text) in mcsched_agents.agent_names():
        return Learned(canonical(text), read_agent(text))
    if (folder / Path(text).expanduser()).is_dir():
        return Learned(text, read_agent(folder / Path(text).expanduser()))
    module, _, attribute = text.rpartition(":")
    if module and attribute.isidentifier():
        module = str((folder / module).resolve()) if module.endswith(".py") else module
        return Custom(text, module, attribute, _find(module, attribute)[1])
    if text.lower().endswith(".zip"):
        raise ValueError(
            f"{text} can run code when loaded; to evaluate it, call mcsched_agents.sb3.from_sb3 "
            "yourself"
        )
    names = [*mcsched_baselines.policy_names(), *mcsched_agents.agent_names()]
    raise ValueError(f"{unknown('policy', text, names)}; or give an agent's folder, or module:Name")


def choose_policies(texts: list[str], folder: Path = Path()) -> list[Choice]:
    return list(
        {choice.label: choice for choice in (choose_policy(t, folder) for t in texts)}.values()
    )


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _imported(module: str) -> ModuleType:
    is_file = module.endswith(".py")
    home = str(Path(module).parent if is_file else Path.cwd())
    if home not in sys.path:
        sys.path.insert(0, home)
    if not is_file:
        try:
            return importlib.import_module(module)
        except ModuleNotFoundError as error:
            if not f"{module}.".startswith(f"{error.name}."):
                raise
            raise ValueError(
                f"no module {module!r} in {home} or installed; give the file, as "
                "path/to/file.py:Name"
            ) from None
    # Named after its whole path, so that v1/policy.py and v2/policy.py can be compared.
    name = f"policy_{hashlib.sha256(module.encode()).hexdigest()[:12]}"
    if name not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(name, module)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def _find(module: str, attribute: str) -> tuple[Any, str]:
    loaded, name = _imported(module), Path(module).name
    source = Path(str(loaded.__file__)) if getattr(loaded, "__file__", None) else None
    if not callable(getattr(loaded, attribute, None)):
        own = [key for key, value in vars(loaded).items() if callable(value) and key[0] != "_"]
        raise unknown(f"policy in {name}:", attribute, own)
    # The digest of the source as it was loaded: a long-lived worker may hold an older version.
    digest = vars(loaded).setdefault(
        "_mcsched_digest", hashlib.sha256(source.read_bytes() if source else b"").hexdigest()
    )
    return getattr(loaded, attribute), f"{name}:{attribute} {digest}"


def explained(error: BaseException) -> str:
    """An error in one line. One that came from the user's own code says where."""
    ours = [Path(str(p.__file__)).parent for p in (mcsched_env, mcsched_baselines, mcsched_agents)]
    ours += [Path(__file__).parent, Path(sys.prefix) / "lib", Path(sys.base_prefix) / "lib"]
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename.endswith(".py")
        and not any(Path(frame.filename).is_relative_to(home) for home in ours)
    ]
    if frames:
        return f"{frames[-1].filename}, line {frames[-1].lineno}: {type(error).__name__}: {error}"
    if isinstance(error, ValueError | OSError | MissingExtra):
        return str(error)
    return f"{type(error).__name__}: {error} (MCSCHED_TRACEBACK=1 shows where)"
