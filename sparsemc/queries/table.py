"""The list of the questions. One that stands here reaches model files, the command and MPI."""

from sparsemc.queries import absorption, long_run, quasi_stationary, transient

_LISTED = [
    long_run.STATIONARY,
    long_run.LONG_RUN_REWARD,
    transient.TRANSIENT,
    transient.EXPECTED_REWARD,
    absorption.ACCUMULATED_REWARD,
    absorption.HITTING_PROBABILITY,
    absorption.ABSORPTION_TIME,
    absorption.ABSORPTION_PROBABILITIES,
    quasi_stationary.QUASI_STATIONARY,
]

QUESTIONS = {question.name: question for question in _LISTED}
#: The methods that can be forced on one question or another.
METHODS = tuple(dict.fromkeys(name for q in _LISTED for name in (*q.methods, *q.timed_methods)))
