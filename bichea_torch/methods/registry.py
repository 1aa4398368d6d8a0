"""The table of methods. The run loop, the files and the command line know them from here alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from .bayesian.settings import Bayesian as Bayesian
from .bichea.settings import Bichea as Bichea
from .bleaq.settings import Bleaq as Bleaq
from .exact.settings import Exact as Exact
from .gradient.settings import Gradient as Gradient
from .nested.settings import Nested as Nested
from .settings import Settings
from .surrogate.settings import Surrogate as Surrogate
from .swarm.settings import Swarm as Swarm

if TYPE_CHECKING:
    from ..problem.model import Model
    from ..problem.structure import Structure
    from ..problem.task import Task
    from .stage import Stage


class MethodSpec(NamedTuple):
    name: str
    settings: type[Settings]
    # Has `stages(task, settings)`. It is imported on use, so that this table needs no torch.
    module: str
    needs_gradients: bool = False
    frugal: bool = False  # it is for costly functions, so the checks before it are brief
    compiles: bool = False

    def stages(self, task: "Task", settings: Settings) -> "list[Stage[Any]]":
        return import_module(self.module, __package__).stages(task, settings)

    def unsuited(self, model: "Model", structure: "Structure") -> str | None:
        """Why the method is a poor choice for a problem, if its module has an `unsuited`."""
        advise = getattr(import_module(self.module, __package__), "unsuited", None)
        return advise and advise(model, structure)


# On the command line, a setting with no --method implies the first row.
METHODS = {
    spec.name: spec
    for spec in (
        MethodSpec("bichea", Bichea, ".bichea.stages", compiles=True),
        MethodSpec("nested", Nested, ".nested.search"),
        MethodSpec("gradient", Gradient, ".gradient.search", needs_gradients=True),
        MethodSpec("exact", Exact, ".exact.search"),
        MethodSpec("surrogate", Surrogate, ".surrogate.search", frugal=True),
        MethodSpec("bleaq", Bleaq, ".bleaq.search"),
        MethodSpec("bayesian", Bayesian, ".bayesian.search", frugal=True),
        MethodSpec("swarm", Swarm, ".swarm.search"),
    )
}


def spec_of(settings: Settings) -> MethodSpec:
    return next(spec for spec in METHODS.values() if isinstance(settings, spec.settings))
