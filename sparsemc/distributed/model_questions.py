"""The questions of a model file or of the command's flags, put to a distributed chain."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemc.core.parts import ChainParts
from sparsemc.core.result import Result
from sparsemc.distributed import faults, questions, vectors
from sparsemc.distributed.chain import Chain
from sparsemc.errors import ModelError
from sparsemc.model_files import chains
from sparsemc.model_files.description import Description
from sparsemc.model_files.engine_questions import EngineQuestion
from sparsemc.model_files.questions import Question
from sparsemc.queries.marginals import column_of
from sparsemc.queries.table import QUESTIONS


def shared_question(
    question: Question, chain: Callable[[], Chain], overrides: Mapping[str, Any]
) -> Question:
    """The question for ``chain``, or a refusal before that is built."""
    call = question.call
    with question.table.blame():
        if call is None:
            raise ModelError("Only this kind of model answers it, on one machine. Solve it there.")
        questions.require_shareable(QUESTIONS[call.ask], question.options(**overrides).method)
    return replace(question, solve=_SharedQuestion(**{**vars(call), "model": Description(chain)}))


def started(chain: Chain, initial: Any) -> Chain:
    """The chain from another start, if one is given. A file's law covers all the states."""
    if initial is None:
        return chain
    return chain.with_initial(_own_part(chain, chains.as_start(chain._local, initial)))


def _own_part(chain: Chain, given: Any) -> Any:
    if not isinstance(given, np.ndarray):
        return given
    if given.size != chain.n_states:
        raise ModelError(f"There are {given.size} entries. Give {chain.n_states}, one per state.")
    return given[chain.owned.start : chain.owned.stop]


class _SharedQuestion(EngineQuestion):
    def bind(self, chain: Chain) -> tuple[Chain, dict[str, Any]]:
        arguments = EngineQuestion.bind(replace(self, initial=None), chain._local)[1]
        if "reward" in arguments:
            with self.table.blame("reward"):
                arguments["reward"] = _own_part(chain, arguments["reward"])
        with self.table.blame("initial"):
            return started(chain, self.initial), arguments

    def check(self) -> None:
        chain, arguments = self.bind(self.model.chain())
        self._check_meaning(chain._parts)
        for key, value in arguments.items():
            with self.table.blame(key):
                questions.local_arguments(chain, QUESTIONS[self.ask], {key: value})
        with self.table.blame("marginal"), faults.alone():
            for text in self.marginal:
                column_of(chain._parts, text)

    def _parts(self, chain: Chain) -> ChainParts:
        return chain._parts

    def _function(self) -> Callable[..., Result]:
        return questions.SHARED[self.ask]

    def presented(self, chain: Chain, result: Result) -> Result:
        return vectors.marginal(chain, result, *self.marginal) if self.marginal else result
