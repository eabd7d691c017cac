"""Which scheme each mesh of an adaptive run gets, where the user leaves that open."""

from collections.abc import Sequence
from dataclasses import replace

from mixedflows.discrete.scheme import Scheme
from mixedflows.domain.protocol import Refinable
from mixedflows.models.base import Model
from mixedflows.models.registry import Choice, Request, choose, default_degree
from mixedflows.solution import discretize


class Selection:
    """Sets up a run's schemes. The first choice holds until its scheme outgrows the memory.

    Args:
        model: What flows.
        domain: The first mesh.
        request: What the user asked for.
        curved: As for `solve`.
        stored: The choice of each step of a checkpoint. Those steps are set up as they were.

    Attributes:
        choice: The present one.
    """

    def __init__(
        self,
        model: Model,
        domain: Refinable,
        request: Request,
        curved: bool | None,
        stored: Sequence[Choice],
    ) -> None:
        self._model = model
        self._request = request
        self._curved = curved
        self._stored = stored
        self.choice = self._as_stored(0) if stored else choose(model, domain, request)

    def __call__(self, mesh: Refinable, degree: int | None = None) -> Scheme:
        """Set up the present choice on a mesh, at its own degree or another. Collective."""
        degree = self.choice.degree if degree is None else degree
        if degree is None and self._request.goal:
            degree = max(1, default_degree(type(self._model), self.choice.method))
        return discretize(self._model, mesh, degree, self.choice.method, self._curved)

    def recall(self, number: int) -> None:
        """Go to the choice of a stored step."""
        self.choice = self._as_stored(number)

    def _as_stored(self, number: int) -> Choice:
        """Keep what the user has named, so that the checkpoint can refuse a difference."""
        request = self._request
        stored = self._stored[number]
        degree = stored.degree if request.degree is None else request.degree
        return Choice(request.method or stored.method, degree)

    def outgrow(self, mesh: Refinable) -> bool:
        """Change to a scheme that takes less memory on a mesh, and tell whether there is one."""
        leaner = choose(self._model, mesh, replace(self._request, outgrown=True))
        if leaner.method == self.choice.method:
            return False
        self.choice = leaner
        return True
