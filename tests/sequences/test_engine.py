import asyncio

import pytest

from evcell_sequences.engine import END, Machine, State


def state(name, *outcomes, branches=()):
    outcomes = list(outcomes)

    async def action():
        return outcomes.pop(0) if outcomes else None

    return State(name, name, action, branches)


def path_through(*states):
    path = []
    asyncio.run(Machine(states).run(lambda entered: path.append(entered.name)))
    return path


def test_states_follow_in_order_and_by_declared_branches():
    states = state("a"), state("b", "a", END, branches=("a", END)), state("never")
    assert path_through(*states) == ["a", "b", "a", "b"]


def test_an_undeclared_branch_is_an_error():
    with pytest.raises(ValueError, match="does not declare a branch to 'b'"):
        path_through(state("a", "b"), state("b"))


@pytest.mark.parametrize(
    ("states", "message"),
    [([state("a"), state("a")], "must differ"), ([state("a", branches=("z",))], "no state")],
)
def test_a_broken_table_is_refused_before_it_runs(states, message):
    with pytest.raises(ValueError, match=message):
        Machine(states)
