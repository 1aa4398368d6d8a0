"""Under "auto": BICHEA's sectors, and then the exact method."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...core.rows import Rows
from ...problem.task import Task
from ..bichea.exact import ExactSectors
from ..reduced import Candidate
from ..stage import Allowance, Answer, Bound, Log, Points, Stage
from ..vertex.search import VertexSearch
from .elite import Elite
from .prover import Proof, Prover
from .search import curves

# Under "auto": nodes times the entries of their LPs. That takes about half a minute.
MOST_WORK = 1.8e8
QUICK_SHARE = 0.07  # of that, after a quick search: its answer must not wait long for a proof
LEAST_RISE = 0.08  # of the gap
PROMPT_NODES = 6000  # a larger tree waits until the searches have ended
# Beyond this size of an LP follower, or for any other, descents wait for the first round.
PROMPT_SIZE = 100
ROUNDS, PROMPT_ROUNDS = 10_000, 5  # the first rounds have no search between them


@dataclass(frozen=True)
class ProvingState(Rows):
    search: Any
    proof: Proof
    elite: Elite


class Proving(Stage[ProvingState]):
    """The sectors, and then rounds of the exact method from their best point.

    A search that is quick ends first. Any other goes on between the rounds, while it is needed.
    """

    state_type = ProvingState

    def __init__(self, task: Task, search: ExactSectors, is_quick: bool) -> None:
        super().__init__(task)
        self.search, self.prover = search, Prover(task)
        self.follower, self.default_cap = search.follower, search.default_cap
        self.first = search.steps if is_quick else search.generations
        self.steps = self.first + ROUNDS
        self.most_work = MOST_WORK * (QUICK_SHARE if is_quick else 1)
        self.vertices = None  # the search, if its children descend by LPs
        if isinstance(search.search, VertexSearch) and not self.model.box.has_integers:
            self.vertices = search.search
        small = self.model.ny + self.model.follower.constraints <= PROMPT_SIZE
        search.descends = is_quick or (small and self.vertices is not None)
        self.names = [*(search.names if is_quick else search.names[:-1]), "exact"]

    def label(self, index: int) -> str:
        return self.search.label(index) if index < self.first else "exact"

    def bytes_per_seed(self) -> int:
        return self.search.bytes_per_seed()

    def logged_numbers(self) -> int:
        return self.search.logged_numbers()

    def init(self, starts: Points | None) -> ProvingState:
        return self._with_proof(self.search.init(starts))

    def resume(self, population: Points, step: int) -> ProvingState:
        return self._with_proof(self.search.resume(population, step))

    def _with_proof(self, search: Any) -> ProvingState:
        best = self._incumbents(search)
        return ProvingState(search, self.prover.begin(best[:1]), Elite.of(best))

    def _incumbents(self, search: Any) -> Candidate:
        return self.search.search.incumbent(search.search)

    def restored(self, tensors: dict[str, Tensor], prefix: str) -> ProvingState:
        return ProvingState(
            self.search.restored(tensors, f"{prefix}search."),
            Proof.from_named_tensors(tensors, f"{prefix}proof."),
            Elite.from_named_tensors(tensors, f"{prefix}elite."),
        )

    def population(self, state: ProvingState) -> Points:
        return self.search.population(state.search)

    def sectors(self, state: ProvingState) -> dict[str, Log]:
        return self.search.sectors(state.search)

    def affordable_step(self, index: int, allowance: Allowance) -> int:
        return self.search.affordable_step(index, allowance) if index < self.first else index

    def next_step(self, state: ProvingState, index: int) -> int:
        if self.evaluator.has_refused and self.evaluator.refused.all():
            return self.steps
        if index < self.first:
            return min(self.search.next_step(state.search, index), self.first)
        if index == self.first or self._is_proving(state.proof):
            return index
        return index if self._is_searching(state, index) or self._is_breeding(state) else self.steps

    def _is_proving(self, proof: Proof) -> bool:
        over = self.prover.is_over(proof) or self.evaluator.has_refused
        return bool(proof.work < self.most_work) and not over

    def _is_decided(self, proof: Proof) -> bool:
        """The optimum is proved, or that there is none."""
        return self.prover.is_proved(proof) or bool(proof.lowers.isposinf().any())

    def _is_searching(self, state: ProvingState, index: int) -> bool:
        going = (
            index < self.search.steps and self.search.search.next_step(state.search.search, 0) == 0
        )
        return going and not self._is_decided(state.proof)

    def _is_breeding(self, state: ProvingState) -> bool:
        over = self._is_decided(state.proof) or self.evaluator.has_refused
        return self.vertices is not None and state.elite.is_going and not over

    def step(self, state: ProvingState, index: int) -> tuple[ProvingState, Log]:
        if index < self.first:
            search, log = self.search.step(state.search, index)
            return replace(state, search=search), log
        self.prover.reduced.follower.learn(spreads=self.search.reduced.follower.memory.spreads)
        if index == self.first:  # the first candidates may have been refuted since
            state = self._with_proof(state.search)
        elif (
            index >= self.first + PROMPT_ROUNDS
            or self._is_slow(state.proof)
            or not self._is_proving(state.proof)
        ):
            state = self._searched(state, index)
        proof = self.prover.told(state.proof, self._incumbents(state.search), False)
        waits = self._is_slow(proof) and (
            self._is_searching(state, index) or self._is_breeding(state)
        )
        if self._is_proving(proof) and not waits:
            proof = self._round(proof)
        state = replace(state, proof=proof)
        return state, curves(self.answer(state), proof)

    def _is_slow(self, proof: Proof) -> bool:
        """A round waits for the searches if its tree is large, or curved with no incumbent."""
        unpruned = (
            self.task.structure.large and self.vertices is None and not proof.best.feasible[0]
        )
        return bool(proof.nodes > PROMPT_NODES) or unpruned

    def _round(self, before: Proof) -> Proof:
        """A large tree that hardly raises the bound is the last."""
        proof = self.prover.round(before, self.most_work)
        rise, gap = proof.lowers.sum() - before.lowers.sum(), proof.best.F[0] - before.lowers.sum()
        hopeless = (
            (before.nodes >= PROMPT_NODES)
            & (proof.nodes > before.nodes)
            & (rise < LEAST_RISE * gap)
        )
        return replace(
            proof, work=proof.work.masked_fill(hopeless & proof.best.feasible[0], self.most_work)
        )

    def _searched(self, state: ProvingState, index: int) -> ProvingState:
        if self._is_searching(state, index):
            state = replace(state, search=self.search.step(state.search, index)[0])
        if self.vertices is None or not self._is_breeding(state):
            return state
        known = self._incumbents(state.search).join(state.proof.best, dim=0)
        streams = self.task.streams.rows(self.task.seed_index[:1]).at("elite").at(index)
        with self.prover.shared() as payer:
            elite = state.elite.bred(self.vertices, payer, known, streams)
        proof = self.prover.told(state.proof, known[None].best(), False)
        proof = self.prover.told(proof, elite.members.best(), True)
        return replace(state, proof=proof, elite=elite)

    def answer(self, state: ProvingState) -> Answer:
        own, proof = self.search.answer(state.search), state.proof
        if not proof.work:
            return own
        own = replace(own, settled=own.settled | self._is_decided(proof))
        best = Answer.of(proof.best.rows(0 * self.task.seed_index), own.settled)
        return best.where(self.bound(state).borrowed, own)

    def bound(self, state: ProvingState) -> Bound:
        """Only the exact method's own point, or one that it has proved, replaces a seed's."""
        own, proof, no = self._incumbents(state.search), state.proof, self.task.seed_index < 0
        lower, best = proof.lowers.sum(), proof.best
        if not proof.work:
            return self.prover.bound(proof, no)
        proved = self.prover.is_proved(proof)
        worse = ~own.feasible | (
            own.F - (lower if proved else best.F) > self.prover.allowed_gap(own.F)
        )
        return self.prover.bound(proof, worse & best.feasible & (proof.is_own | proved))
