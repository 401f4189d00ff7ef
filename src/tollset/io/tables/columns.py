"""The names under which each field is recognised. Case, punctuation and units in brackets aside."""

import re

ALIASES = {
    "link": "link link_id id",
    "from": "from from_node from_node_id init_node tail tail_node a_node source start_node",
    "to": "to to_node to_node_id term_node head head_node b_node target end_node",
    "capacity": "capacity cap",
    "total_capacity": "vdf_cap1 vdf_cap",
    "free_time": "free_time free_flow_time fftt ftime t0 vdf_fftt1 vdf_fftt",
    "length": "length distance",
    "speed": "speed free_speed speed_kph",
    "lanes": "lanes",
    "b": "b alpha vdf_alpha1 vdf_alpha",
    "power": "power beta vdf_beta1 vdf_beta",
    "alpha": "alpha",
    "j": "j",
    "period": "period",
    "toll": "toll vdf_toll vdf_toll1",
    "fixed_cost": "fixed_cost",
    "type": "type link_type",
    "directed": "directed",
    "node": "node node_id id",
    "zone": "zone zone_id",
    "x": "x x_coord lon longitude",
    "y": "y y_coord lat latitude",
    "origin": "origin o o_zone_id from from_zone orig",
    "destination": "destination d d_zone_id to to_zone dest",
    "volume": "volume demand trips flow",
    "limit": "limit",
    "flow": "flow volume target limit",
    "weight": "weight",
} | {f"c{power}": f"c{power}" for power in range(1, 10)}


def normal(name: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*?[)\]]", "", name).casefold())
