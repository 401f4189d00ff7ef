"""The id of a two-way link means one direction, which a modeller may not expect."""

import numpy as np

from tollset.network.arrays import Flags
from tollset.network.supernetwork.layers import permitted_links
from tollset.notes import Note, note
from tollset.solvers.certify.candidate import Candidate

BACK = ":back"


def one_direction_notes(candidate: Candidate) -> list[Note]:
    """For tolls, goals and bans that cover two-way links, but never in the other direction."""
    s = candidate.state.supernetwork
    ids, index = s.network.link_ids, s.index
    if not any(isinstance(link, str) and link.endswith(BACK) for link in ids):
        return []
    position = {str(link): a for a, link in enumerate(ids)}
    twins = [
        (position.get(n.removesuffix(BACK)), a) for n, a in position.items() if n.endswith(BACK)
    ]
    if not (twins := [pair for pair in twins if pair[0] is not None]):
        return []
    forth, back = np.array(twins).T

    def on_links(loads: Flags) -> Flags:
        counted = np.isin(index.links, index.place_of[loads[index.roads]])
        return np.asarray(index.by_period(counted).any(axis=0))

    rows = candidate.stated.functions.jacobian(None)
    covered = {"The goals": on_links(rows.sum(axis=0) > 0)}
    if candidate.solution is None:
        covered["The tolls"] = on_links(candidate.state.toll_cost != 0)
    for own in s.travellers.classes:
        covered[f"The bans on {own.name}"] = ~permitted_links(s.network, own.links)
    return [
        note("one_direction", subject=subject, links=[ids[a] for a in back[flags[forth]]])
        for subject, flags in covered.items()
        if flags[forth].any() and not flags[back].any()
    ]
