"""Failure types that cannot be told apart, and so must be repaired to the same target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices, Mask
from sparsemc.reliability.repairable.menus import Menus
from sparsemc.reliability.repairable.names import Names


@dataclass(frozen=True)
class Group:
    """Owners that decide together. Each row of ``options`` has an action for each of them."""

    owners: Indices
    options: Indices

    def agrees(self, menus: Menus, policy: Indices) -> bool:
        return not np.ptp(menus.targets[policy[self.owners]])


def read_groups(given: Any, menus: Menus, types: Names) -> list[Group]:
    """The groups of several types, each with the cheapest action to every common target."""
    groups = []
    for members in types.partition([] if given is None else given, "groups"):
        if len(members) == 1:
            continue
        owners = menus.n_states + np.array(members)
        offers = [_cheapest(menus, owner) for owner in owners]
        common = [target for target in offers[0] if all(target in offer for offer in offers)]
        if not common:
            raise ModelError(
                f"The failure types {_shown(owners, menus, types)} form a group, and no repair "
                "target is on all their menus. Add a common one, or split the group."
            )
        groups.append(Group(owners, np.array([[offer[t] for offer in offers] for t in common])))
    return groups


def _cheapest(menus: Menus, owner: int) -> dict[int, int]:
    found: dict[int, int] = {}
    for action in range(menus.offsets[owner], menus.offsets[owner + 1]):
        if menus.costs[action] < menus.costs[found.setdefault(menus.targets[action], action)]:
            found[menus.targets[action]] = action
    return found


def _shown(owners: Indices, menus: Menus, types: Names) -> str:
    return f"{[types[owner - menus.n_states] for owner in owners]!r:.200}"


def require_applicable(groups: list[Group], menus: Menus, policy: Indices, types: Names) -> None:
    for group in groups:
        if not group.agrees(menus, policy):
            chosen = (policy - menus.offsets[:-1])[group.owners].tolist()
            example = (group.options[0] - menus.offsets[group.owners]).tolist()
            raise ModelError(
                f"The repair policy is not applicable: the failure types "
                f"{_shown(group.owners, menus, types)} form a group, and their actions {chosen} "
                f"have different targets. Choose actions with one target, such as {example}."
            )


def permitted(groups: list[Group], menus: Menus) -> Mask:
    """The actions that some applicable policy needs."""
    mask = np.ones(menus.costs.size, bool)
    for group in groups:
        confine(mask, menus, group, group.options)
    return mask


def confine(mask: Mask, menus: Menus, group: Group, options: Indices) -> None:
    """Leave the group only these of its actions in ``mask``."""
    for owner in group.owners:
        mask[menus.offsets[owner] : menus.offsets[owner + 1]] = False
    mask[options] = True
